//! Reading LibreQoS's ShapedDevices.csv, which has the subscribers. It calls them circuits.

use csv::{ReaderBuilder, StringRecord};
use foldhash::HashMap;
use ipnet::IpNet;
use laneway_qos::settings::{FromText, Place, Result};
use laneway_qos::tree::{Profile, Share};

use super::draft::{Draft, in_file};
use super::mbps;
use crate::addresses::address_or_prefix;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// Later versions put these after Parent Node, and some files have them in the header alone.
const LATER_COLUMNS: [&str; 2] = ["parentnodeid", "anchornodeid"];

/// Where the fields of a row are.
struct Layout {
    id: usize,
    label: Option<usize>,
    parent: Option<usize>,
    addresses: Vec<usize>,
    min: Option<usize>,
    max: usize,
    sqm: Option<usize>,
    width: usize,
    points_may_group: bool,
}

struct Row {
    id: String,
    label: Option<String>,
    parent: Option<String>,
    addresses: Vec<IpNet>,
    share: Share,
    has_sqm: bool,
}

/// A column's name, by its letters and digits alone.
fn plain(name: &str) -> String {
    let plain = String::from_iter(name.chars().filter(char::is_ascii_alphanumeric)).to_lowercase();
    plain.strip_suffix("mbps").map_or(plain.clone(), str::to_owned)
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
}

impl Layout {
    fn new(names: &[String], is_upload: bool, delimiter: u8) -> std::result::Result<Self, String> {
        let find = |name: &str| {
            let mut places = (0..names.len()).filter(|&index| names[index] == plain(name));
            match (places.next(), places.next()) {
                (first, None) => Ok(first),
                _ => Err(format!("there are two `{name}` columns; keep one")),
            }
        };
        let require =
            |name: &str| find(name)?.ok_or(format!("there is no `{name}` column; add it"));
        let direction = if is_upload { "Upload" } else { "Download" };
        let addresses = Vec::from_iter([find("IPv4")?, find("IPv6")?].into_iter().flatten());
        if addresses.is_empty() {
            require("IPv4")?;
        }
        Ok(Self {
            id: require("Circuit ID")?,
            label: find("Circuit Name")?,
            parent: find("Parent Node")?,
            addresses,
            min: find(&format!("{direction} Min Mbps"))?,
            max: require(&format!("{direction} Max Mbps"))?,
            sqm: find("sqm")?,
            width: names.len(),
            points_may_group: delimiter == b';',
        })
    }

    fn read(&self, record: &StringRecord) -> std::result::Result<Row, String> {
        let cell = |column: usize| record.get(column).unwrap_or_default().trim();
        let text = |column: Option<usize>| column.map(cell).filter(|text| !text.is_empty());
        if record.iter().skip(self.width).any(|extra| !extra.trim().is_empty()) {
            return Err(
                "it has more fields than the header; put quotes round any that holds a comma"
                    .to_owned(),
            );
        }
        let id = match cell(self.id).trim_start_matches('\'') {
            "" => return Err("its Circuit ID is blank; give it one".to_owned()),
            // Different circuits would then share one queue.
            id if id.contains("E+") && id.replace(',', ".").parse::<f64>().is_ok() => {
                return Err(format!(
                    "a spreadsheet has rounded the Circuit ID to `{id}`; format that column as text"
                ));
            }
            id => String::from_text(id)?,
        };
        let words =
            self.addresses.iter().flat_map(|&column| cell(column).split([',', ';', ' ', '\n']));
        let address = |word| address_or_prefix(word).map(|net| net.trunc());
        let addresses = words
            .filter(|word| !word.is_empty())
            .map(address)
            .collect::<std::result::Result<_, _>>()?;
        let rate = |column: Option<usize>| {
            mbps::parse(text(column).unwrap_or_default(), self.points_may_group)
        };
        let max = rate(Some(self.max))?.ok_or("its maximum rate is blank or zero; give it one")?;
        let share =
            Share { min: rate(self.min)?.map(|min| min.min(max)), max: Some(max), weight: 1 };
        // A label may run over several lines, and is only shown.
        let label = text(self.label).map(|label| label.replace(char::is_control, " "));
        let parent = text(self.parent).map(str::to_owned);
        Ok(Row { id, label, parent, addresses, share, has_sqm: text(self.sqm).is_some() })
    }
}

/// The circuits, in the order of their first rows.
pub fn read(file: &str, text: &str, is_upload: bool) -> Result<Vec<Draft>> {
    let (header_line, delimiter, names) = find_header(text).ok_or_else(|| {
        in_file(
            file,
            0,
            "it has no header with a `Circuit ID` column; is it LibreQoS's ShapedDevices.csv?",
        )
    })?;
    let layout = |names: &[String]| {
        Layout::new(names, is_upload, delimiter)
            .map_err(|problem| in_file(file, header_line, problem))
    };
    let earlier_names = Vec::from_iter(
        names.iter().filter(|name| !LATER_COLUMNS.contains(&name.as_str())).cloned(),
    );
    let (own, earlier) = (layout(&names)?, layout(&earlier_names)?);

    // A comment may hold a lone quote, so it goes before the text is read as CSV. Its line stays.
    let (mut rows, mut is_quoted) = (String::new(), false);
    for (line, number) in text.split_inclusive('\n').zip(1..) {
        let is_skipped = number <= header_line || !is_quoted && line.trim_start().starts_with('#');
        is_quoted ^= !is_skipped && line.matches('"').count() % 2 == 1;
        rows += if is_skipped || !is_quoted && line == "\n" { "#\n" } else { line };
    }
    let (mut circuits, mut by_id) = (Vec::<Draft>::new(), HashMap::default());
    let (mut with_sqm, mut differing) = (0, 0);
    for record in reader(&rows, delimiter).into_records() {
        let record = record.map_err(|error| in_file(file, 0, error.to_string()))?;
        let line = record.position().map_or(0, csv::Position::line);
        // A spreadsheet puts a comment in quotes if it holds a comma.
        if record.iter().all(|cell| cell.trim().is_empty())
            || record[0].trim_start().starts_with('#')
        {
            continue;
        }
        // A quote that is never closed would swallow the rows after it.
        if record.iter().any(|cell| {
            cell.lines()
                .skip(1)
                .any(|rest| rest.bytes().filter(|&byte| byte == delimiter).count() >= own.max)
        }) {
            return Err(in_file(
                file,
                line,
                "a quote on this line is not closed; close or remove it",
            ));
        }
        let row = own.read(&record).or_else(|problem| earlier.read(&record).map_err(|_| problem));
        let Row { id, label, parent, addresses, share, has_sqm } =
            row.map_err(|problem| in_file(file, line, problem))?;
        let index = *by_id.entry(id.clone()).or_insert(circuits.len());
        if index == circuits.len() {
            let mut draft = Draft::new(
                id,
                Place { line, path: file.to_owned() },
                share,
                Some(Profile::default()),
            );
            (draft.member.label, draft.parent, draft.is_imported) = (label, parent.clone(), true);
            circuits.push(draft);
        }
        let circuit = &mut circuits[index];
        differing += usize::from((circuit.member.share, &circuit.parent) != (share, &parent));
        with_sqm += usize::from(has_sqm);
        addresses.into_iter().for_each(|net| circuit.add_address(net, line));
    }
    if circuits.is_empty() {
        log::warn!("{file} has no circuit, so all traffic shares the `default` subscriber");
    }
    if differing > 0 {
        log::warn!(
            "{file}: {differing} rows differ from their circuit's first in rate or parent, and the first holds"
        );
    }
    if with_sqm > 0 {
        log::warn!(
            "{file}: the `sqm` of {with_sqm} rows is not used; they have the port's `policy`"
        );
    }
    Ok(circuits)
}

/// The header's line, its delimiter and its columns. A title or comments may come first.
fn find_header(text: &str) -> Option<(u64, u8, Vec<String>)> {
    let lines =
        text.lines().zip(1..).filter(|(line, _)| !line.trim_start().starts_with('#')).take(100);
    let mut candidates =
        lines.flat_map(|(line, number)| DELIMITERS.map(|delimiter| (line, number, delimiter)));
    candidates.find_map(|(line, number, delimiter)| {
        let record = reader(line, delimiter).into_records().next()?.ok()?;
        let names = Vec::from_iter(record.iter().map(plain));
        (names.len() > 1 && names.contains(&plain("Circuit ID")))
            .then_some((number, delimiter, names))
    })
}
