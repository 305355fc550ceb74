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

#[test]
fn configurations_of_release_1_still_load() {
    let lab = lab_of("1");
    assert!(lab.text("check study.yaml").contains("voice"));
    assert_eq!(list(&lab.json("check bare-metal-10g.yaml")["ports"]).len(), 2);
}

#[test]
fn a_saved_result_of_release_1_opens_whole() {
    let lab = lab_of("1");
    lab.text("report results.json --out out");
    assert_eq!(lab.read("out/results.csv"), lab.read("results.csv"));
}

#[test]
fn a_comparison_of_release_1_can_be_repeated_from_its_seed() {
    let lab = lab_of("1");
    lab.text("compare study.yaml --policies fsb,hybrid,mpp --duration 100ms --out out");
    assert_eq!(lab.read("out/results.csv"), lab.read("results.csv"));
}
