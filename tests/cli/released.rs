//! What earlier releases wrote, and what users wrote for them, kept in `tests/released`.

use std::fs;

use crate::support::*;

/// A lab with one release's files in it.
fn lab_of(release: &str) -> Lab {
    let lab = Lab::offline();
    for entry in fs::read_dir(in_repository("tests/released").join(release)).unwrap() {
        let entry = entry.unwrap();
        fs::copy(entry.path(), lab.path(entry.file_name().to_str().unwrap())).unwrap();
    }
    lab
}

/// Each with the options that its comparison was made with.
const RELEASES: [(&str, &str); 4] =
    [("1", ""), ("2", "--replications 2"), ("3", "--replications 2"), ("4", "--replications 2")];

#[test]
fn released_configurations_still_load() {
    for (release, _) in RELEASES {
        let lab = lab_of(release);
        assert!(lab.text("check study.yaml").contains("voice"));
        assert_eq!(list(&lab.json("check bare-metal-10g.yaml")["ports"]).len(), 2);
    }
    lab_of("3").text("check tcp.yaml");
    // It has a `memory`, which limits nothing.
    lab_of("4").text("check provider.yaml");
}

#[test]
fn released_results_open_whole() {
    for (release, _) in RELEASES {
        let lab = lab_of(release);
        lab.text("report results.json --out out");
        assert_eq!(lab.read("out/results.csv"), lab.read("results.csv"));
    }
    let lab = lab_of("4");
    lab.text("report provider-results.json --out out");
    assert_eq!(lab.read("out/results.csv"), lab.read("provider-results.csv"));
    assert!(lab.read("out/report.html").contains("cottage"));
}

#[test]
fn released_comparisons_can_be_repeated_from_their_seeds() {
    for (release, options) in RELEASES {
        let lab = lab_of(release);
        lab.text(&format!(
            "compare study.yaml --policies fsb,hybrid,mpp --duration 100ms {options} --out out"
        ));
        assert_eq!(lab.read("out/results.csv"), lab.read("results.csv"));
    }
}

#[test]
fn every_released_command_still_has_its_flags_and_named_values() {
    let lab = Lab::offline();
    for line in include_str!("../released/commands.txt").lines() {
        let (command, names) = line.split_once(' ').unwrap();
        let help = lab.text(&format!("{command} --help"));
        let words = Vec::from_iter(help.split([' ', ':', '\n']));
        names.split(' ').for_each(|name| assert!(words.contains(&name), "{command} {name}"));
    }
}
