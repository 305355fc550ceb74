//! Trees as the configuration gives them, and as LibreQoS's users have them.

use crate::Config;

const HEADER: &str = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,\
    Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment";
const ROWS: &str = r#"
007,"Café, Main St",1,router,mast,,"100.64.0.1, 100.64.1.0/24",2001:db8:7::/56,2.5,1,100,20,
007,"Café, Main St",2,phone,mast,,100.64.0.2,,2.5,1,100,20,"says ""hi"""
8,,3,,,,100.64.0.3,,1,1,0.5,0.25,
"#;
const NETWORK: &str = r#"{
  "site": {"downloadBandwidthMbps": 1000, "uploadBandwidthMbps": "500", "type": "Site", "children": {
    "hill": {"virtual": true, "children": {
      "mast": {"downloadBandwidthMbps": "300.5", "uploadBandwidthMbps": 50, "children": {}}}}}}
}"#;
const DOWNLOAD: &str = "\
site < -: 2500000..1000000000 []
mast < site: 2500000..300500000 []
8 < -: 500000..500000 [100.64.0.3/32]
default < -: 0..0 []
007 (Café, Main St) < mast: 2500000..100000000 [100.64.0.1/32, 100.64.1.0/24, 2001:db8:7::/56, 100.64.0.2/32]
";

/// A line for each member.
fn read(subscribers: &str) -> Result<String, String> {
    let config =
        Config::parse(&format!("ports:\n- name: a\n  rate: 1Gbit\n  subscribers:\n{subscribers}"));
    let members =
        config.map_err(|error| error.to_string())?.ports.remove(0).subscribers.unwrap().members;
    Ok(String::from_iter(members.iter().map(|member| {
        let [min, max] = [member.share.min, member.share.max]
            .map(|rate| rate.map_or(0, |rate| rate.bits_per_second()));
        let label = member.label.as_ref().map_or(String::new(), |label| format!(" ({label})"));
        let parent = member.parent.map_or("-", |parent| &members[parent].name);
        format!("{}{label} < {parent}: {min}..{max} {:?}\n", member.name, member.addresses)
    })))
}

fn import(devices: impl AsRef<[u8]>, network: &str, direction: &str) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    let [csv, json] = ["ShapedDevices.csv", "network.json"].map(|name| folder.path().join(name));
    std::fs::write(&csv, devices).and_then(|()| std::fs::write(&json, network)).unwrap();
    read(&format!("    libreqos: {{devices: {csv:?}, network: {json:?}, direction: {direction}}}"))
}

fn assert_refused(result: Result<String, String>, words: &[&str]) {
    let error = result.unwrap_err();
    assert!(words.iter().all(|word| error.contains(word)), "{error}");
}

#[test]
fn every_layout_of_the_devices_gives_the_same_tree() {
    let plain = format!("{HEADER}{ROWS}");
    let long_header =
        HEADER.replace("Parent Node", "Parent Node,Parent Node ID,Anchor Node ID") + ",sqm";
    let long_rows = ROWS.replace("mast,", "mast,id,,").replace("3,,,", "3,,,,,");
    let with_semicolons =
        plain.replace(',', ";").replace("; ", ", ").replace("2.5", "2,5").replace(";0.", ";0,");
    let utf16 = |text: &str| {
        Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes))
    };
    for (layout, bytes) in [
        ("plain", plain.clone().into_bytes()),
        ("comments", format!("# 5\" dish, \n{HEADER}\n\n# it's \"odd{ROWS},,,,\n\n").into()),
        ("later columns", format!("{long_header}{long_rows}").into()),
        ("later header alone", format!("{long_header}{ROWS}").into()),
        ("other spelling", format!("{}{ROWS}", HEADER.to_lowercase().replace(' ', "_")).into()),
        ("Excel's UTF-8", format!("\u{feff}{}", plain.replace('\n', "\r\n")).into()),
        ("Excel's Western", encoding_rs::WINDOWS_1252.encode(&plain).0.into()),
        ("Excel in Germany", format!("sep=;\n{with_semicolons}").into()),
        ("Excel's Unicode text", utf16(&plain.replace(',', "\t").replace("\t ", ", "))),
    ] {
        assert_eq!(import(bytes, NETWORK, "download").as_deref(), Ok(DOWNLOAD), "{layout}");
    }
}

#[test]
fn the_direction_chooses_the_columns_and_an_empty_network_is_flat() {
    let upload = import(format!("{HEADER}{ROWS}"), NETWORK, "upload").unwrap();
    assert!(
        upload.starts_with("site < -: 1000000..500000000")
            && upload.contains("mast: 1000000..20000000")
    );
    assert!(
        import(format!("{HEADER}{ROWS}"), "{}", "download")
            .unwrap()
            .starts_with("007 (Café, Main St) < -")
    );
    let under_virtual =
        import(format!("{HEADER}{}", ROWS.replace("mast", "hill")), NETWORK, "download");
    assert!(under_virtual.unwrap().contains("St) < site"));
}

#[test]
fn a_fault_in_libreqos_files_is_named_with_its_line() {
    for (old, new, words) in [
        ("3,,,", "3,,mats,", &["csv: line 4", "no node `mats`", "mast"][..]),
        (
            "100.64.0.3",
            "100.64.0.2",
            &["csv: line 4", "100.64.0.2/32 is also given to `007`, on line 3"],
        ),
        ("100.64.0.3", "100.64.0.300", &["csv: line 4", "100.64.0.300"]),
        ("0.5,", "\"1,000\",", &["csv: line 4", "thousands"]),
        ("0.5,", ",", &["csv: line 4", "blank or zero"]),
        ("\n8,", "\n1.23E+11,", &["csv: line 4", "spreadsheet"]),
        ("2001:db8:7::/56,2.5,1,100,20,", "2001:db8:7::/56,2.5,1,100,20,\"", &["csv: line 2"]),
    ] {
        assert_refused(
            import(format!("{HEADER}{}", ROWS.replace(old, new)), NETWORK, "download"),
            words,
        );
    }
    for (old, new, words) in [
        (NETWORK, "\n", ["network.json", "it is empty"]),
        ("\"hill\"", "\"site\"", ["json: line 3", "also on line 2"]),
        ("\"300.5\"", "\"fast\"", ["json: line 4", "not a rate"]),
    ] {
        assert_refused(
            import(format!("{HEADER}{ROWS}"), &NETWORK.replace(old, new), "download"),
            &words,
        );
    }
}

#[test]
fn a_fault_in_the_tree_is_named_with_its_line() {
    let nodes =
        |nodes: &str| read(&format!("    nodes:\n    - {}", nodes.replace("; ", "\n    - ")));
    assert_refused(nodes("{name: a}; {name: b, parent: c}"), &["line 7", "no node `c`"]);
    assert_refused(nodes("{name: a}; {name: b, parent: b}"), &["line 7", "loop, `b` under `b`"]);
    assert_refused(nodes("{name: a, parent: b}; {name: b, parent: a}"), &["loop", "`a` under `b`"]);
    assert_refused(nodes("{name: a}; {name: a}"), &["line 7", "also on line 6"]);
    assert_refused(nodes("{name: a, min: 2Mbit, max: 1Mbit}"), &["line 6", "above the `max`"]);
    let chain = |depth| {
        String::from_iter((1..depth).map(|n| format!("; {{name: n{n}, parent: n{}}}", n - 1)))
    };
    assert!(nodes(&format!("{{name: n0}}{}", chain(16))).is_ok());
    assert_refused(nodes(&format!("{{name: n0}}{}", chain(17))), &["line 22", "more than 16"]);
    let twice =
        "    list:\n    - {name: a, addresses: 10.0.0.0/8}\n    - {name: b, addresses: 10.0.0.0/8}";
    assert_refused(read(twice), &["line 7", "also given to `a`, on line 6"]);
}
