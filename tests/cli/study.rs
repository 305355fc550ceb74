//! The commands of docs/study.md, taken from the page and run as a reader would.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::*;

fn read(path: &str) -> String {
    std::fs::read_to_string(in_repository(path)).unwrap()
}

/// Each shell block of the numbered steps, with the output that the page shows for it. The block
/// before them installs the programs.
fn steps(page: &str) -> Vec<(&str, &str)> {
    let numbered = page.split_once("\n## 1. ").unwrap().1;
    Vec::from_iter(numbered.split("```sh\n").skip(1).map(|step| {
        let (block, rest) = step.split_once("```").unwrap();
        let shown = rest.split_once("```text\n").expect("a block has no output").1;
        (block, shown.split_once("```").unwrap().0)
    }))
}

/// All that `block` prints. pandas pads its lines with spaces, which the page leaves out.
fn follow(lab: &Lab, block: &str) -> String {
    let programs = Path::new(env!("CARGO_BIN_EXE_laneway")).parent().unwrap();
    let output = Command::new("bash")
        .args(["-ec", &format!("exec 2>&1\n{block}")])
        .current_dir(lab.path(""))
        .env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()))
        .stdin(Stdio::null())
        .output()
        .unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "$ {block}{printed}");
    String::from_iter(printed.lines().map(|line| format!("{}\n", line.trim_end())))
}

fn having_pandas() -> Option<()> {
    having(&["python3"])?;
    // To import it would take as long as the step that uses it.
    let probe = "import importlib.util as u; assert u.find_spec('pandas')";
    if !Command::new("python3").args(["-c", probe]).output().unwrap().status.success() {
        return skip("`python3` has no pandas, which scripts/test installs");
    }
    Some(())
}

#[test]
fn the_study_runs_as_written_and_prints_what_the_page_shows() {
    let (lab, page) = (Lab::offline(), read("docs/study.md"));
    let steps = steps(&page);
    assert_eq!(steps.len(), 4);
    for (block, shown) in steps {
        if block.contains("python3") && having_pandas().is_none() {
            return;
        }
        let printed = follow(&lab, block);
        assert!(printed == shown, "$ {block}{printed}\nbut the page shows:\n{shown}");
    }
    assert_holds(&lab.read("results/report.html"), "<svg");
    // scripts/test lints this copy.
    assert_eq!(lab.read("tails.py"), read("tools/tails.py"));
}
