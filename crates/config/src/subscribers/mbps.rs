//! Reading a rate as LibreQoS's files have it: megabits a second, with no unit.

use laneway_qos::tree::Share;
use laneway_qos::units::BitRate;

/// `None` for a blank or zero. `points_may_group` says that the file comes from a country that
/// writes a thousand as 1.000.
pub fn parse(text: &str, points_may_group: bool) -> Result<Option<BitRate>, String> {
    let text = text.trim().trim_start_matches('\'');
    let marks = if points_may_group { &[',', '.'][..] } else { &[','] };
    let could_be_thousands =
        |(whole, rest): (&str, &str)| rest.len() == 3 && whole.len() <= 3 && whole != "0";
    if text.split_once(marks).is_some_and(could_be_thousands) {
        return Err(format!(
            "`{text}` could be thousands or a fraction; write it with no separator, or other decimals"
        ));
    }
    let megabits =
        if text.is_empty() { Ok(0.0) } else { text.replacen(',', ".", 1).parse::<f64>() };
    match megabits.map(|megabits| (megabits * 1e6).round()) {
        Ok(0.0) => Ok(None),
        Ok(bits) if BitRate::new(bits as u64) >= Some(Share::SLOWEST) => {
            Ok(BitRate::new(bits as u64))
        }
        _ => Err(format!(
            "`{text}` is not a rate; write megabits a second, from 0.001 up, such as 100 or 2.5"
        )),
    }
}
