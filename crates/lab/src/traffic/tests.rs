use std::io::Cursor;
use std::time::Duration;

use laneway_config::Config;
use laneway_qos::random::Seed;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::{DataLink, Endianness};

use super::*;

const COUNT: usize = 300_000;

/// On 1 Gbit/s, where 101 bytes take a microsecond, with sizes clamped to real frames.
fn draw(entry: &str, seed: u64) -> Vec<Arrival> {
    let config =
        Config::parse(&format!("{{ports: [{{name: a, rate: 1G}}], traffic: [{{{entry}}}]}}"))
            .unwrap();
    let link = config.ports[0].require_link().unwrap();
    TrafficMix::new(&config.traffic, |_| (link, 60..=1514)).stream(Seed(seed)).take(COUNT).collect()
}

fn gaps(packets: &[Arrival]) -> Vec<f64> {
    packets.windows(2).map(|pair| pair[1].time.since(pair[0].time).0 as f64).collect()
}

fn share<T>(items: &[T], test: impl Fn(&T) -> bool) -> f64 {
    items.iter().filter(|item| test(item)).count() as f64 / items.len() as f64
}

#[test]
fn every_model_and_size_offers_its_load_in_wire_size() {
    let sizes = [
        "40",
        "imix",
        "{uniform: [20, 2000]}",
        "{exponential: 500}",
        "{exponential: 300, max: 600}",
    ];
    let models = [
        "poisson",
        "constant",
        "on-off, on: 10us, off: 30us",
        "ipp, on: 10us, off: 5us, sources: 20",
        "pareto, on: 10us, off: 10us, shape: 2.5",
        "mmpp, levels: [1, 5, 0], dwell: [10us, 3us, 7us]",
        "mmdp, levels: [1, 5, 2], dwell: [10us, 3us, 7us], next: [[0, 1, 9], [1, 0, 1], [1, 0, 3]]",
        "poisson, bucket: {depth: 3000, load: 0.6}",
    ];
    for (model, size) in
        models.iter().zip(sizes.iter().cycle()).chain(sizes.iter().map(|size| (&"poisson", size)))
    {
        let packets = draw(&format!("load: 0.5, size: {size}, arrivals: {model}"), 1);
        let bits: f64 = packets.iter().map(|p| f64::from(p.bytes + 24) * 8.0).sum();
        let rate = bits / packets[COUNT - 1].time.as_secs();
        assert!((rate / 0.5e9 - 1.0).abs() < 0.03, "{model}, {size}: {rate}");
        assert!(
            packets.is_sorted_by_key(|p| p.time)
                && packets.iter().all(|p| (60..=1514).contains(&p.bytes))
        );
    }
}

#[test]
fn poisson_gaps_pass_their_mean_once_in_e() {
    let gaps = gaps(&draw("load: 0.5, size: 101", 1));
    assert!((share(&gaps, |&gap| gap > 2000.0) - (-1.0f64).exp()).abs() < 0.005);
}

#[test]
fn on_off_sources_send_at_their_peak_and_rest_for_their_own_distribution() {
    // On for five eighths of the time, with a packet every microsecond. Rests average 30 us.
    // A rest passes 60 us with chance e^-2, or (10 / 60)^1.5 if it is Pareto.
    for (model, tail) in [("on-off", (-2.0f64).exp()), ("pareto, shape: 1.5", 6f64.powf(-1.5))] {
        let gaps = gaps(&draw(
            &format!("load: 0.625, size: 101, on: 50us, off: 30us, arrivals: {model}"),
            1,
        ));
        let (steady, rests): (Vec<f64>, Vec<f64>) = gaps.iter().partition(|&&gap| gap <= 1001.0);
        assert!(steady.iter().all(|&gap| gap >= 999.0));
        assert!((share(&rests, |&gap| gap > 61_000.0) / tail - 1.0).abs() < 0.15, "{model}");
    }
}

#[test]
fn an_interrupted_poisson_process_has_kuczuras_variability() {
    // With rate r while on, and rates a of going off and b of going on: 1 + 2 r a / (a + b)^2.
    let gaps = gaps(&draw("load: 0.25, size: 101, arrivals: ipp, on: 10us, off: 30us", 1));
    let squared =
        gaps.iter().map(|gap| (gap / 4000.0 - 1.0).powi(2)).sum::<f64>() / gaps.len() as f64;
    let expected = 1.0 + 2.0 * 0.1 / (0.1 + 1.0 / 30.0f64).powi(2);
    assert!((squared / expected - 1.0).abs() < 0.05, "{squared}");
}

#[test]
fn a_bucket_bounds_every_burst_and_is_used_in_full() {
    let entry = "load: 0.1, size: 101, arrivals: on-off, on: 10us, off: 990us, bucket: {depth: 1250, load: 0.5}";
    let (mut backlog, mut deepest) = (125.0, 0.0f64);
    for gap in gaps(&draw(entry, 1)) {
        backlog = (backlog - gap / 16.0).max(0.0) + 125.0;
        deepest = deepest.max(backlog);
    }
    assert!((deepest - 1250.0).abs() < 1.0, "{deepest}");
}

#[test]
fn sizes_have_their_distributions() {
    let imix = draw("load: 0.5, size: imix", 1);
    for (bytes, twelfths) in [(60, 7.0), (590, 4.0), (1514, 1.0)] {
        assert!((share(&imix, |p| p.bytes == bytes) - twelfths / 12.0).abs() < 0.005);
    }
    let truncated = draw("load: 0.5, size: {exponential: 250, max: 1000}", 1);
    let expected = ((-2.0f64).exp() - (-4.0f64).exp()) / (1.0 - (-4.0f64).exp());
    assert!((share(&truncated, |p| p.bytes > 500) - expected).abs() < 0.003);
    assert_eq!(truncated.iter().map(|p| p.bytes).max(), Some(1000));
}

#[test]
fn each_source_has_flows_of_its_own() {
    let packets = draw("load: 0.5, size: 101, sources: 5, flows: 4", 1);
    (0..20).for_each(|flow| assert!((share(&packets, |p| p.flow == flow) - 0.05).abs() < 0.003));
}

#[test]
fn the_seed_alone_decides_the_packets() {
    let entry = "load: 0.5, size: imix";
    assert!(draw(entry, 7) == draw(entry, 7) && draw(entry, 7) != draw(entry, 8));
}

type Row = (u64, u8, u32);
const ROWS: [Row; 3] = [(0, 46, 200), (1_000, 0, 1514), (2_000_001_000, 34, 90)];
const CLEAN: &str = "time_ns,dscp,bytes\n0,46,200\n1000,0,1514\n2000001000,34,90\n";

fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<Row>, String> {
    let row = |arrival: Arrival| (arrival.time.0, arrival.dscp.value(), arrival.bytes);
    let rows = Trace::new(Cursor::new(bytes.into()), &Selection::default(), 1500)
        .and_then(|trace| trace.map(|a| a.map(row)).collect());
    rows.map_err(|error| error.to_string())
}

#[test]
fn csv_reads_the_same_however_a_spreadsheet_saved_it() {
    let marked = format!("\u{feff}{}", CLEAN.replace(',', "\t").replace('\n', "\r\n"));
    let saved: [Vec<u8>; 11] = [
        CLEAN.into(),
        CLEAN.trim_end().into(),
        CLEAN.replace('\n', "\r").into(),
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("sep=;\n{}", CLEAN.replace(',', ";")).into(),
        format!("A trace, by DSCP\n\n{}", CLEAN.replace('\n', "\n\n,,\n")).into(),
        "note,\"Bytes\", Time (ns) ,DSCP,\n\"a,\nb\",200,0,EF,\nb,1514.0,1.000E+03, 0 ,\nc,\"90\",2000001000,af41,\n".into(),
        b"time_ns;dscp;bytes;caf\xe9\n0;46,0;200,00;\xe9\n1000;0;1514\n2000001000;34;90\n".into(),
    ];
    for (index, bytes) in saved.into_iter().enumerate() {
        assert_eq!(read(bytes), Ok(ROWS.into()), "{index}");
    }
}

#[test]
fn a_bad_row_is_named_by_its_number() {
    for (old, new, message) in [
        (",34,90\n", ",3", "row 4: `bytes` is missing"),
        ("2000001000", "999", "row 4: it is 1ns earlier"),
        ("\n1000,0", "\n\n\n1000,64", "row 5: dscp: 64 is above 63"),
        ("1514", "0", "row 3: its size is 0"),
        ("1514", "1,514", "row 3: it has more fields"),
        ("1514", "1.514", "row 3: bytes: `1.514` could be thousands"),
        ("2000001000", "2.00000E+09", "row 4: time_ns: `2.00000E+09` may have been rounded"),
        ("\n0,46", "\n-5,46", "row 2: time_ns: `-5` is not"),
        ("bytes", "size", "row 1: there is no `bytes` column"),
        ("time_ns,dscp,bytes\n", "", "no CSV header"),
    ] {
        for ending in ["\n", "\r\n", "\r"] {
            let problem = read(CLEAN.replace(old, new).replace('\n', ending)).unwrap_err();
            assert!(problem.contains(message), "{problem}");
        }
    }
}

/// Frames with 0, 1 and 2 tags, of both IP versions, cut to 64 bytes as `tcpdump -s` would.
fn frames() -> impl Iterator<Item = (Duration, u32, Vec<u8>)> {
    ROWS.into_iter().enumerate().map(|(tags, (time, dscp, bytes))| {
        let mut frame = [vec![0; 12], [0x81, 0, 0, 7].repeat(tags)].concat();
        frame.extend(if tags == 2 {
            [0x86, 0xdd, 0x60 | dscp >> 2, dscp << 6]
        } else {
            [8, 0, 0x45, dscp << 2 | 3]
        });
        frame.resize(64, 0);
        (Duration::from_secs(1_700_000_000) + Duration::from_nanos(time), bytes, frame)
    })
}

fn pcap(header: PcapHeader, order: [usize; 3]) -> Vec<u8> {
    let mut writer = PcapWriter::with_header(Vec::new(), header).unwrap();
    for (time, length, frame) in order.map(|index| frames().nth(index).unwrap()) {
        writer.write_packet(&PcapPacket::new(time, length, frame).unwrap()).unwrap();
    }
    writer.into_inner()
}

#[test]
fn captures_read_the_same_in_either_byte_order_and_precision() {
    for endianness in [Endianness::Big, Endianness::Little] {
        for ts_resolution in [PcapTsResolution::MicroSecond, PcapTsResolution::NanoSecond] {
            let header = PcapHeader { endianness, ts_resolution, ..PcapHeader::default() };
            assert_eq!(read(pcap(header, [0, 1, 2])), Ok(ROWS.into()));
        }
        let mut writer = PcapNgWriter::with_endianness(Vec::new(), endianness).unwrap();
        writer.write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::ETHERNET, 0)).unwrap();
        for (timestamp, original_len, frame) in frames() {
            let packet = EnhancedPacketBlock {
                timestamp,
                original_len,
                data: frame.into(),
                ..Default::default()
            };
            writer.write_pcapng_block(packet).unwrap();
        }
        let whole = writer.into_inner();
        assert_eq!(read(&whole[..]), Ok(ROWS.into()));
        assert!(
            read(&whole[..whole.len() - 5])
                .unwrap_err()
                .starts_with("packet 3: the capture is truncated")
        );
    }
}

#[test]
fn a_bad_packet_is_named_by_its_number() {
    let whole = pcap(PcapHeader::default(), [0, 1, 2]);
    for (cut, message) in
        [(10, "header is truncated"), (24 + 80 + 5, "packet 2:"), (whole.len() - 1, "packet 3:")]
    {
        assert!(read(&whole[..cut]).unwrap_err().contains(message), "{cut}");
    }
    assert!(
        read(pcap(PcapHeader::default(), [0, 2, 1]))
            .unwrap_err()
            .starts_with("packet 3: it is 2s earlier")
    );
    assert_eq!(read(pcap(PcapHeader::default(), [1, 0, 2])), Ok(ROWS.into()));
}
