//! Reading the `libreqos` key, and the two files that it names.

use std::path::{Path, PathBuf};

use laneway_qos::settings::{Node, Result, unmarked_encoding};

use super::draft::{Draft, in_file};
use super::{devices, network};
use crate::read_file;

const MAX_FILE_BYTES: u64 = 256 << 20;

/// The files of a LibreQoS installation, and which of its two directions to take.
pub struct Files {
    devices: PathBuf,
    network: Option<PathBuf>,
    pub is_upload: bool,
}

impl Files {
    pub fn read(node: &Node) -> Result<Self> {
        let table = node.table(&["devices", "network", "direction"])?;
        let direction = table
            .read("direction", |node| node.choice(&[("download", false), ("upload", true)]))?;
        Ok(Self {
            devices: table.require("devices", "ShapedDevices.csv")?.parse()?,
            network: table.parse("network")?,
            is_upload: direction.unwrap_or(false),
        })
    }

    pub fn paths(self) -> impl Iterator<Item = PathBuf> {
        self.network.into_iter().chain([self.devices])
    }

    /// Adds their nodes and circuits to `drafts`.
    pub fn load(&self, drafts: &mut Vec<Draft>) -> Result<()> {
        let mut stand_ins = network::StandIns::default();
        if let Some(path) = &self.network {
            let (file, text) = read_text(path)?;
            stand_ins = network::read(&file, &text, self.is_upload, drafts)?;
        }
        let is_flat =
            stand_ins.is_empty() && drafts.iter().all(|draft| draft.member.profile.is_some());
        let (file, text) = read_text(&self.devices)?;
        for mut circuit in devices::read(&file, &text, self.is_upload)? {
            let parent = circuit.parent.take().filter(|_| !is_flat);
            circuit.parent =
                parent.and_then(|name| stand_ins.get(&name).cloned().unwrap_or(Some(name)));
            drafts.push(circuit);
        }
        Ok(())
    }
}

/// The file's name, and its text. What is not Unicode is taken to be as Excel saves it in the West.
fn read_text(path: &Path) -> Result<(String, String)> {
    let file = path.display().to_string();
    let bytes = read_file(path, MAX_FILE_BYTES).map_err(|problem| in_file(&file, 0, problem))?;
    let (text, encoding, is_damaged) =
        unmarked_encoding(&bytes).unwrap_or(encoding_rs::UTF_8).decode(&bytes);
    let text = match is_damaged && encoding == encoding_rs::UTF_8 {
        true => {
            log::warn!(
                "{file} is not UTF-8, and is read as Windows-1252; if names look wrong, save it as UTF-8"
            );
            encoding_rs::WINDOWS_1252.decode(&bytes).0
        }
        false => text,
    };
    Ok((file, text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " ")))
}
