//! A CSV row for every packet.

use std::collections::VecDeque;
use std::io::{self, Write};

use laneway_config::Config;
use laneway_qos::text::csv_text;
use laneway_qos::units::Nanos;

use super::observer::{Observer, PacketTransit};

/// Rows wait to be written in order of id. A packet that this many others overtake is written
/// late, out of order, so that a starved class cannot fill the memory.
const MOST_HELD: usize = 1 << 20;

#[derive(Clone, Copy)]
struct Row {
    class: u8,
    arrival: Nanos,
    start: Option<Nanos>,
    is_marked: bool,
}

/// Writes a CSV row for each simulated packet.
pub struct PacketLog<W: Write> {
    out: csv::Writer<W>,
    failure: Option<csv::Error>,
    names: Vec<String>,
    /// Added to every time.
    origin: Nanos,
    held: VecDeque<Option<Row>>,
    first_held: u64,
    with_marks: bool,
}

impl<W: Write> PacketLog<W> {
    pub fn new(out: W, config: &Config, origin: Nanos) -> Self {
        let mut out = csv::Writer::from_writer(out);
        let with_marks = config.ports.iter().any(|port| !config.aqm(port).is_empty());
        let columns = ["id", "class", "arrival_ns", "start_ns", "fate", "marked"];
        let failure = out.write_record(&columns[..5 + usize::from(with_marks)]).err();
        let names = config.classes.iter().map(|class| csv_text(&class.name)).collect();
        Self { out, failure, names, origin, held: VecDeque::new(), first_held: 0, with_marks }
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.failure.map_or_else(|| self.out.flush(), |error| Err(error.into()))
    }

    fn write(&mut self, id: u64, row: Row) {
        if self.failure.is_none() {
            let (arrival, start) =
                (row.arrival + self.origin, row.start.map(|start| (start + self.origin).0));
            let fate = if start.is_some() { "sent" } else { "dropped" };
            let cells = (id, &self.names[usize::from(row.class)], arrival.0, start, fate);
            let mark = [u8::from(row.is_marked && start.is_some())];
            self.failure = self.out.serialize((cells, &mark[..self.with_marks.into()])).err();
        }
    }
}

impl<W: Write> Observer for PacketLog<W> {
    fn settled(&mut self, transit: &PacketTransit, start: Option<Nanos>) {
        let row = Row {
            class: transit.class,
            arrival: transit.born,
            start,
            is_marked: transit.is_marked,
        };
        let Some(index) = transit.id.checked_sub(self.first_held) else {
            return self.write(transit.id, row);
        };
        self.held.resize(self.held.len().max(index as usize + 1), None);
        self.held[index as usize] = Some(row);
        while self.held.len() > MOST_HELD || matches!(self.held.front(), Some(Some(_))) {
            if let Some(row) = self.held.pop_front().flatten() {
                self.write(self.first_held, row);
            }
            self.first_held += 1;
        }
    }
}
