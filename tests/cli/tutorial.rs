//! The commands of docs/tutorial.md, taken from the page and run in one shell, as a reader would.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::support::*;

/// The page's names cannot collide in these namespaces, and all that it starts ends with its shell.
const UNSHARE: &str = "unshare --mount --net --pid --fork --kill-child --mount-proc";

/// A private `/run` holds the named namespaces and the control socket. `top` gets a terminal, which
/// is read three times, and then the key that a reader would press.
const PRELUDE: &str = r#"
set -e
mount -t tmpfs tmpfs /run
laneway() {
    if [[ $1 != top ]]; then command laneway "$@"; return; fi
    local tmux="tmux -u -S /run/tmux-$block"
    $tmux new-session -d -x 80 -y 24 laneway "$@"
    until [[ $($tmux capture-pane -p) == *wan:* ]]; do $tmux has-session; sleep 0.1; done
    for _ in 1 2 3; do sleep 1; $tmux capture-pane -p; done
    $tmux send-keys q
}
"#;

// Columns of the tables that `top` and `record` print. Both have the median in the same place.
const RATE: usize = 1;
const P50: usize = 5;
const MAX: usize = 8;

/// The shell blocks of the numbered steps. The one before them installs the programs.
fn blocks(page: &str) -> Vec<&str> {
    let steps = page.split_once("\n## 1. ").unwrap().1;
    steps.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0).collect()
}

/// Whether every block succeeded, and what each printed, as far as they got.
fn follow(lab: &Lab, blocks: &[&str]) -> (bool, Vec<String>) {
    let step = |(n, block)| format!("block={n}; {{\n{block}}} > \"$TMPDIR/{n}.out\" 2>&1\n");
    let steps = String::from_iter(blocks.iter().enumerate().map(step));
    lab.write("tutorial.sh", format!("{PRELUDE}{steps}"));
    let programs = Path::new(env!("CARGO_BIN_EXE_laneway")).parent().unwrap();
    let status = Command::new("timeout")
        .args(format!("--signal KILL 180 {UNSHARE} bash tutorial.sh").split(' '))
        .current_dir(lab.path(""))
        .env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()))
        .env("TMPDIR", lab.path(""))
        .env("LC_ALL", "C.UTF-8")
        .stdin(Stdio::null())
        .status()
        .unwrap();
    let printed = |n| std::fs::read_to_string(lab.path(&format!("{n}.out"))).ok();
    (status.success(), (0..blocks.len()).map_while(printed).collect())
}

/// The longest time between voice packets in the recording, in seconds.
fn longest_silence(lab: &Lab) -> f64 {
    let folders = std::fs::read_dir(lab.path("")).unwrap().map(|entry| entry.unwrap().path());
    let read = |folder: PathBuf| std::fs::read_to_string(folder.join("wan.csv")).ok();
    let recording = String::from_iter(folders.filter_map(read));
    let time = |row: &str| row.split_once(",46,")?.0.parse::<f64>().ok();
    let times = Vec::from_iter(recording.lines().filter_map(time));
    times.windows(2).map(|pair| (pair[1] - pair[0]) / 1e9).fold(0.0, f64::max)
}

/// The figure in `column` for `class` at the port `wan`, from each table that has one.
fn figures(tables: &str, class: &str, column: usize) -> impl Iterator<Item = f64> {
    tables.split("wan: ").skip(1).filter_map(move |table| {
        let row = table.lines().find(|row| row.trim_start().starts_with(class))?;
        quantity(row.split_whitespace().nth(column)?)
    })
}

/// A time such as `318us` in seconds, or a rate such as `17.9M` in bits a second.
fn quantity(word: &str) -> Option<f64> {
    let units = [("ns", 1e-9), ("us", 1e-6), ("ms", 1e-3), ("s", 1.0), ("k", 1e3), ("M", 1e6)];
    let scaled = |(unit, scale)| Some(word.strip_suffix(unit)?.parse::<f64>().ok()? * scale);
    units.into_iter().find_map(scaled)
}

/// The least and the mean round trip in `ping`'s summary.
fn least_and_mean(ping: &str) -> (f64, f64) {
    let mut times = ping.split_once("mdev = ").unwrap().1.split('/').map(str::parse);
    (times.next().unwrap().unwrap(), times.next().unwrap().unwrap())
}

fn outputs<'a>(blocks: &[&str], printed: &'a [String], command: &str) -> Vec<&'a str> {
    let matching = blocks.iter().zip(printed).filter(|(block, _)| block.contains(command));
    matching.map(|(_, output)| output.as_str()).collect()
}

/// What each block printed. Voice is sent every 2 ms, into a queue that is always nearly full. A machine
/// that stalls puts bursts in the recording, and `plan` is then right to ask for a longer one.
fn follow_unless_stalled(blocks: &[&str]) -> Option<Vec<String>> {
    let lab = Lab::live();
    let (succeeded, printed) = follow(&lab, blocks);
    blocks.iter().zip(&printed).for_each(|(block, output)| println!("$ {block}{output}"));
    if !succeeded && blocks[printed.len().min(blocks.len()) - 1].contains("laneway plan") {
        let recording = outputs(blocks, &printed, "laneway record")[0];
        let voice = |column| figures(recording, "voice", column).next().unwrap();
        if longest_silence(&lab).max(voice(MAX) - voice(P50)) > 0.06 {
            return None;
        }
    }
    assert!(succeeded, "the last of these blocks failed");
    Some(printed)
}

#[test]
fn the_tutorial_runs_as_written_and_cures_the_voice() {
    let Some(()) = having(&["unshare", "ip", "ethtool", "ping", "iperf3", "tmux"]) else { return };
    let probe = Command::new("sh").args(["-c", &format!("{UNSHARE} true")]).output().unwrap();
    if !probe.status.success() {
        skip::<()>("namespaces cannot be made; run as root");
        return;
    }
    let page = std::fs::read_to_string(in_repository("docs/tutorial.md")).unwrap();
    let blocks = blocks(&page);
    let printed = (0..3).find_map(|_| follow_unless_stalled(&blocks));
    let printed = printed.expect("the machine stalled in each of three recordings");
    let outputs_of = |command: &str| outputs(&blocks, &printed, command);
    let recorded =
        |class, column| figures(outputs_of("laneway record")[0], class, column).next().unwrap();

    let [ping_before, ping_after] = outputs_of(" ping ")[..] else { panic!("not two pings") };
    let [top_before, top_after] = outputs_of("laneway top")[..] else { panic!("not two tops") };
    assert!(top_before.contains("wan: fifo") && top_after.contains("wan: planned"));

    // A busy machine delays some packets, so judge by medians, and by the best screen and ping.
    let under_fifo = recorded("voice", P50);
    assert!(under_fifo > recorded("bulk", P50) / 3.0, "voice did not wait with the bulk");
    assert!(figures(top_after, "voice", P50).any(|cured| cured < under_fifo / 3.0));
    assert!(least_and_mean(ping_after).0 < least_and_mean(ping_before).1 / 3.0);

    // The cure is not that the copy has stopped.
    let peak = |class| figures(top_after, class, RATE).fold(0.0, f64::max);
    assert!(peak("bulk") > peak("voice"));
}
