//! Schedulers and AQMs from another crate: what they must do, and what they are given.

use std::fmt;
use std::str::FromStr;

use crate::params::per_class;
use crate::settings::{Node, SettingError, Table};
use crate::units::Nanos;
use crate::{ClassSet, MAX_CLASSES};

/// A scheduler of your own. It only chooses a class; Laneway holds the packets, and applies `limit`,
/// `shared` and `aqm`.
///
/// One value may serve thousands of subscribers, so whatever changes belongs in [`Queues::state`].
/// It runs in the forwarding loop, and must not allocate, block or panic.
pub trait Discipline: Send + Sync + 'static {
    /// The class whose packet is to start at `now`. Some class is busy. If this one is not, the highest
    /// that is goes in its place.
    fn pick(&self, queues: &mut Queues, now: Nanos) -> usize;

    /// A frame of `class` has been sent, which takes `wire_bytes` on the link. What an AQM drops is not told.
    fn sent(&self, queues: &mut Queues, class: usize, wire_bytes: u64, now: Nanos) {
        let _ = (queues, class, wire_bytes, now);
    }
}

/// The class queues of one port, or of one subscriber. Class 0 is the highest.
pub struct Queues<'a>(pub(crate) &'a mut dyn QueueView);

/// A leaf, whatever its packets' handles are.
pub(crate) trait QueueView {
    fn busy(&self) -> ClassSet;
    fn length(&self, class: usize) -> u32;
    fn oldest(&self, class: usize) -> Nanos;
    fn state(&mut self, class: Option<usize>) -> &mut [u64; 8];
    fn draw(&mut self) -> u64;
}

impl Queues<'_> {
    /// The classes that have a packet, from the highest down.
    pub fn busy(&self) -> impl Iterator<Item = usize> + use<> {
        self.0.busy()
    }

    pub(crate) fn is_busy(&self, class: usize) -> bool {
        class < MAX_CLASSES && self.0.busy().contains(class)
    }

    /// How many packets of `class` wait.
    pub fn length(&self, class: usize) -> u32 {
        if self.is_busy(class) { self.0.length(class) } else { 0 }
    }

    /// When the oldest packet of `class` arrived; `None` if it has none.
    pub fn oldest(&self, class: usize) -> Option<Nanos> {
        self.is_busy(class).then(|| self.0.oldest(class))
    }

    /// Words that the scheduler keeps for these queues. They begin as zeros, and outlive a reload that
    /// changes only its keys.
    pub fn state(&mut self) -> &mut [u64; 8] {
        self.0.state(None)
    }

    /// The same, for one class. A class past the last stands for the last.
    pub fn class_state(&mut self, class: usize) -> &mut [u64; 8] {
        self.0.state(Some(class))
    }

    /// Random bits that follow from the configuration's `seed`.
    pub fn draw(&mut self) -> u64 {
        self.0.draw()
    }
}

/// An AQM of your own, for one class's queue. Like a [`Discipline`], it keeps what changes in `state`,
/// which begins as zeros, and must not allocate, block or panic.
pub trait Aqm: Send + Sync + 'static {
    /// Judges a packet before it is queued. A live port may send packets straight on until the first
    /// has had to wait, and the AQM does not see those.
    fn on_arrival(&self, state: &mut [u64; 7], packet: &Observation) -> Signal {
        let _ = (state, packet);
        Signal::None
    }

    /// Judges a packet whose turn has come.
    fn on_departure(&self, state: &mut [u64; 7], packet: &Observation) -> Signal {
        let _ = (state, packet);
        Signal::None
    }
}

/// What an [`Aqm`] is told of a packet.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Observation {
    pub now: Nanos,
    /// Zero as it arrives.
    pub waited: Nanos,
    /// The frame's length.
    pub bytes: u32,
    /// The other packets that the AQM has let in and that still wait, and their frames' bytes.
    pub queued_packets: u64,
    pub queued_bytes: u64,
    /// Drawn evenly from above 0 up to 1, by the configuration's `seed`.
    pub draw: f64,
}

/// What an [`Aqm`] tells the sender of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signal {
    None,
    /// The packet is marked if it can be and `ecn` allows, and is otherwise dropped.
    Congestion,
    Drop,
}

/// The keys of a policy or of its `aqm`.
pub struct Keys<'a>(pub(crate) Table<'a>);

/// A key that cannot be used. Laneway tells the user its line, and exits with 2.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct KeyError(pub(crate) SettingError);

impl Keys<'_> {
    /// The value of `key`; `None` if it is left out. [`Nanos`] reads times such as `5ms`.
    pub fn get<T: FromStr<Err: fmt::Display>>(&self, key: &str) -> Result<Option<T>, KeyError> {
        self.0.read(key, parse).map_err(KeyError)
    }

    /// A value for each of so many `classes`, written as a list or as one value for all.
    pub fn per_class<T>(&self, key: &str, classes: usize) -> Result<Option<Vec<T>>, KeyError>
    where
        T: FromStr<Err: fmt::Display> + Clone,
    {
        self.0.read(key, |node| per_class(node, classes, parse)).map_err(KeyError)
    }

    /// An error at `key`, or at the policy if that is left out. Give the cause and then the cure.
    pub fn error(&self, key: &str, problem: impl Into<String>) -> KeyError {
        KeyError(self.0.place_of(key).error(problem))
    }
}

fn parse<T: FromStr<Err: fmt::Display>>(node: &Node) -> Result<T, SettingError> {
    let text = node.text()?.trim();
    text.parse().map_err(|problem| node.error(format!("`{text}` cannot be read: {problem}")))
}
