//! Reading how a link frames its packets: `framing`, `overhead` and `min_frame`.

use laneway_packet::ethernet;
use laneway_qos::settings::{Result, Table};
use laneway_qos::{Cells, Framing};

pub(super) const KEYS: &[&str] = &["framing", "overhead", "min_frame"];

/// The cells, the usual overhead and the shortest frame.
type AccessLine = (Cells, i32, u32);

/// The usual lines run PPPoE, over LLC on ATM.
const ACCESS_LINES: [(&str, Option<AccessLine>); 4] = [
    ("ethernet", None),
    ("atm", Some((Cells::Atm, 40, 0))),
    ("ptm", Some((Cells::Ptm, 30, 0))),
    ("docsis", Some((Cells::None, 18, 60))),
];

/// `None` if `table` has none of the keys.
pub(super) fn read(table: &Table) -> Result<Option<Framing>> {
    let overhead = table.read("overhead", |node| node.parse_in(-64..=i32::from(u16::MAX)))?;
    let min_frame = table.read("min_frame", |node| node.parse_in(0..=u32::from(u16::MAX)))?;
    let framing = match table.read("framing", |node| node.choice(&ACCESS_LINES))?.flatten() {
        None => Framing::new(
            overhead.unwrap_or(Framing::ETHERNET.overhead),
            min_frame.unwrap_or(Framing::ETHERNET.min_frame),
        ),
        // These count their overhead from the IP packet, as CAKE does.
        Some((cells, usual, shortest)) => {
            let overhead = overhead.unwrap_or(usual) - ethernet::HEADER as i32;
            Framing { cells, ..Framing::new(overhead, min_frame.unwrap_or(shortest)) }
        }
    };
    Ok(KEYS.iter().any(|key| table.get(key).is_some()).then_some(framing))
}

#[cfg(test)]
mod tests {
    use crate::Config;

    #[test]
    fn access_lines_take_what_cake_counts() {
        for (keys, ip_bytes, wire_bytes) in [
            ("framing: atm", 1500, 1749),
            ("framing: atm, overhead: 8", 40, 53),
            ("framing: atm, overhead: 8", 41, 106),
            ("framing: ptm", 1500, 1554),
            ("framing: docsis", 1500, 1518),
            ("framing: docsis", 28, 64),
            ("framing: ethernet", 1500, 1538),
        ] {
            let port = &Config::parse(&format!("ports: {{name: a, {keys}}}")).unwrap().ports[0];
            assert_eq!(port.framing.wire_bytes(ip_bytes + 14), wire_bytes, "{keys}");
        }
    }
}
