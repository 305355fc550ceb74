//! Reading a class's `meter`, which colours its packets and says what to do with each colour.

use laneway_qos::meter::{Action, Marker, MeterSpec};
use laneway_qos::settings::{Node, Result, Table};
use laneway_qos::units::{BitRate, Bytes};

const KEYS: &[&str] = &["type", "cir", "cbs", "colour_aware", "green", "yellow", "red"];
const LARGEST_BURST: u64 = 1 << 40;

#[derive(Clone, Copy)]
enum Kind {
    Rfc2697,
    Rfc2698,
    Rfc4115,
}

pub(super) fn read(node: &Node, mtu: u16) -> Result<MeterSpec> {
    use Kind::*;
    let any = node.table(&[KEYS, &["ebs", "pir", "pbs", "eir"]].concat())?;
    let kinds = [
        ("srtcm", Rfc2697),
        ("trtcm", Rfc2698),
        ("rfc2697", Rfc2697),
        ("rfc2698", Rfc2698),
        ("rfc4115", Rfc4115),
    ];
    let kind = any.require("type", "srtcm")?.choice(&kinds)?;
    let own: &[&str] = match kind {
        Rfc2697 => &["ebs"],
        Rfc2698 => &["pir", "pbs"],
        Rfc4115 => &["eir", "ebs"],
    };
    let table = node.table(&[KEYS, own].concat())?;

    let rate = |key| table.require(key, "10Mbit")?.parse::<BitRate>();
    let burst = |key| read_burst(table.require(key, "16KiB")?, mtu);
    let committed_rate = rate("cir")?;
    let (marker, second_burst) = match kind {
        Rfc2697 if table.parse("ebs")?.is_none_or(|ebs: Bytes| ebs.0 == 0) => {
            (Marker::SingleRate, Bytes(0))
        }
        Rfc2697 => (Marker::SingleRate, burst("ebs")?),
        Rfc2698 if rate("pir")? < committed_rate => {
            let problem =
                format!("the peak rate includes `cir`; make it at least {committed_rate}");
            return Err(table.place_of("pir").error(problem));
        }
        Rfc2698 => (Marker::Peak(rate("pir")?), burst("pbs")?),
        Rfc4115 => (Marker::Excess(rate("eir")?), burst("ebs")?),
    };
    Ok(MeterSpec {
        marker,
        committed_rate,
        committed_burst: burst("cbs")?,
        second_burst,
        colour_aware: table.parse("colour_aware")?.unwrap_or(false),
        actions: [action(&table, "green")?, action(&table, "yellow")?, action(&table, "red")?],
    })
}

fn read_burst(node: &Node, mtu: u16) -> Result<Bytes> {
    match node.parse()? {
        Bytes(bytes) if bytes < mtu.into() => Err(node.error(format!(
            "a bucket of {bytes} bytes never passes a full-sized packet; make it at least {mtu}"
        ))),
        Bytes(bytes) if bytes > LARGEST_BURST => {
            Err(node.error("this is too large; write at most 1024GiB"))
        }
        bytes => Ok(bytes),
    }
}

fn action(table: &Table, colour: &str) -> Result<Action> {
    let Some(node) = table.get(colour) else { return Ok(Action::Pass) };
    let text = node.text()?;
    node.choice(&[("pass", Action::Pass), ("drop", Action::Drop)])
        .or_else(|_| node.parse().map(Action::Remark))
        .map_err(|_| {
            node.error(format!("`{text}` is no action; write pass, drop, or a DSCP to re-mark to"))
        })
}
