//! A folder of results. It may be used again: only the files that Laneway put there are replaced.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use laneway_lab::report::hdr_log::HdrLog;
use laneway_lab::report::{Results, Run, html};
use laneway_qos::text::file_name;
use laneway_qos::units::Nanos;

use super::bad_file;
use super::output::{OutputFile, refuse_inputs};
use crate::files::is_among;

/// Lists the plots and logs, whose names change from one comparison to the next.
const MANIFEST: &str = ".laneway-files";
const SUBFOLDERS: [&str; 2] = ["plots", "hdr"];

const DATA: &str = "results.json";
const NAMES: [&str; 4] = [DATA, "results.csv", "report.html", MANIFEST];

/// The folder that `compare` and `report` write their results into.
pub struct Folder {
    path: PathBuf,
    /// What must not be overwritten.
    inputs: Vec<PathBuf>,
    /// Whether its own results are the one input, and so are left as they are.
    is_redrawn: bool,
}

impl Folder {
    /// For a report of the saved results in `inputs`, which may be just the folder's own.
    pub fn for_report(path: &Path, inputs: Vec<PathBuf>) -> anyhow::Result<Self> {
        match &inputs[..] {
            [only] if is_among(&path.join(DATA), [only]) => {
                Ok(Self { is_redrawn: true, ..Self::create(path, Vec::new())? })
            }
            _ => Self::create(path, inputs),
        }
    }

    pub fn create(path: &Path, inputs: Vec<PathBuf>) -> anyhow::Result<Self> {
        std::fs::create_dir_all(path)
            .map_err(|error| bad_file(path, format!("cannot make the folder: {error}")))?;
        // Only to learn, before any run is made, that it can be written.
        OutputFile::create(&path.join(MANIFEST), [])?;
        let folder = Self { path: path.to_owned(), inputs, is_redrawn: false };
        let replaced = NAMES.map(|name| path.join(name)).into_iter().chain(folder.earlier_files());
        replaced.into_iter().try_for_each(|file| refuse_inputs(&file, &folder.inputs))?;
        Ok(folder)
    }

    /// The plots and logs of the last comparison.
    fn earlier_files(&self) -> Vec<PathBuf> {
        let listed = std::fs::read_to_string(self.path.join(MANIFEST)).unwrap_or_default();
        let is_ours = |name: &&str| {
            name.split_once('/')
                .is_some_and(|(folder, file)| SUBFOLDERS.contains(&folder) && !file.contains('/'))
        };
        listed.lines().filter(is_ours).map(|name| self.path.join(name)).collect()
    }

    pub fn report_path(&self) -> PathBuf {
        self.path.join("report.html")
    }

    fn write(&self, name: &str, bytes: &[u8]) -> anyhow::Result<()> {
        let mut file = OutputFile::create(&self.path.join(name), &self.inputs)?;
        file.write_all(bytes)?;
        file.keep()
    }

    pub fn save_data(&self, results: &Results) -> anyhow::Result<()> {
        if !self.is_redrawn {
            self.write(DATA, &serde_json::to_vec(results)?)?;
        }
        self.write("results.csv", &results.csv()?)
    }

    pub fn save_all(&self, results: &Results) -> anyhow::Result<()> {
        self.save_data(results)?;
        let figures = html::figures::all(results);
        self.write("report.html", html::page(results, &figures).as_bytes())?;

        let mut files = Vec::from_iter(figures.iter().enumerate().map(|(n, f)| {
            (format!("plots/{}", html::figure_file(n, f)), f.svg.clone().into_bytes())
        }));
        for (number, run) in (1..).zip(&results.runs) {
            files.push((
                format!(
                    "hdr/{number:02}-{}.hlog",
                    file_name(&format!("{} load {}", run.policy, run.load))
                ),
                hdr_log(run)?,
            ));
        }
        self.earlier_files().into_iter().for_each(|file| drop(std::fs::remove_file(file)));
        SUBFOLDERS.iter().try_for_each(|folder| std::fs::create_dir_all(self.path.join(folder)))?;
        self.write(
            MANIFEST,
            String::from_iter(files.iter().map(|(name, _)| format!("{name}\n"))).as_bytes(),
        )?;
        files.iter().try_for_each(|(name, bytes)| self.write(name, bytes))
    }
}

fn hdr_log(run: &Run) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut log = HdrLog::new(&mut bytes, SystemTime::UNIX_EPOCH)?;
    for (port, class) in
        run.report.ports.iter().flat_map(|port| port.classes.iter().map(move |class| (port, class)))
    {
        if let Some(histogram) = class.decoded_histogram() {
            log.write(
                &[&port.name, &class.name],
                Nanos::ZERO,
                Nanos(run.report.duration_ns),
                &histogram,
            )?;
        }
    }
    Ok(bytes)
}
