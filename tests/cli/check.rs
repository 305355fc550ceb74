//! `laneway check`, and what every command does with bad input.

use serde_json::json;

use crate::support::*;

#[test]
fn every_shipped_configuration_is_valid_under_each_of_its_policies() {
    let lab = Lab::offline();
    let files =
        std::fs::read_dir(in_repository("config")).unwrap().map(|entry| entry.unwrap().path());
    for file in files.filter(|path| path.is_file()) {
        std::fs::copy(&file, lab.path("config.yaml")).unwrap();
        for policy in list(&lab.json("check config.yaml")["policies"]) {
            let summary =
                lab.json(&format!("check config.yaml --policy {}", policy.as_str().unwrap()));
            assert_eq!(list(&summary["ports"]).last().unwrap()["policy"], *policy);
        }
    }
}

#[test]
fn a_wrong_configuration_exits_with_2_before_any_device_is_touched() {
    let lab = Lab::offline();
    let good = "ports:\n  - name: wan\n    device: net_pcap0,tx_pcap=out.pcap\n";
    for (config, args, message) in [
        (
            format!("{good}    rate: fast\n"),
            "",
            "bad.yaml: line 4: ports[0].rate: `fast` is not a rate; write",
        ),
        (format!("{good}  - name: lan\n"), "", "line 4: ports[1]: `device` is missing; add"),
        (
            format!("{good}dpdk: {{lcores: [999]}}"),
            "",
            "line 4: dpdk.lcores: this machine has no CPU 999",
        ),
        (format!("{good}dpdk: {{hugepages: false, memory: 8MiB}}"), "", "line 4: dpdk.memory:"),
        (good.replace("tx_pcap", "rx_pcap=absent.pcap,tx_pcap"), "", "no file `absent.pcap`"),
        (good.to_owned(), "--policy fsb", "there is no policy `fsb`"),
        (good.to_owned(), "--port lan", "there is no port `lan`"),
        (good.to_owned(), "--duration 5", "has no unit"),
        (good.to_owned(), "--hdr-log absent/log", "cannot write"),
        (String::new(), "", "`ports` is missing"),
    ] {
        lab.write("bad.yaml", config);
        let errors = lab.failure(&format!("run bad.yaml {args}"), 2);
        assert!(errors.contains(message), "{errors}");
        assert!(!lab.path("out.pcap").exists());
    }
    assert!(lab.failure("check absent.yaml", 2).contains("absent.yaml: cannot read it"));
}

#[test]
fn check_shows_which_lcore_does_what() {
    let lab = Lab::offline();
    let config = |device: &str| {
        format!(
            "dpdk: {{lcores: [700, 701]}}
policies: {{p: {{scheduler: priority}}}}
ports:
  - {{name: a, device: 'net_pcap0,rx_pcap=a.pcap'}}
  - {{name: b, device: 'net_pcap1,rx_pcap=b.pcap'}}
  - {{name: wan, device: '{device}', rate: 1Gbit, policy: p}}"
        )
    };
    lab.write("many.yaml", config("net_null0,no-rx=1"));
    let summary = lab.json("check many.yaml");
    let expected =
        json!({"receive": [], "schedule": 701, "send": [701, 700], "buffers_cross": false});
    assert_eq!((&summary["ports"][2]["lcores"], &summary["idle_lcores"]), (&expected, &json!([])));

    lab.write("one.yaml", config("net_pcap2,tx_pcap=out.pcap"));
    assert!(lab.text("check one.yaml").contains("CPU 701 is left idle"));
    let forced = config("net_pcap2,tx_pcap=out.pcap").replace("a.pcap'", "a.pcap', rx_lcores: 700");
    lab.write("forced.yaml", forced.replace("b.pcap'", "b.pcap', rx_lcores: 701"));
    assert!(lab.text("check forced.yaml").contains("Port wan has too few TX queues"));
}
