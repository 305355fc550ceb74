//! The scheduling disciplines, one to a file, and the list that registers them.
//!
//! Common to all: class 0 is the highest, ties go to the higher class, and the link never idles
//! while a packet waits.

mod registered;
mod rule;
#[cfg(test)]
mod scripts;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;

use registered::Registered;
pub use rule::{Exit, Rule};

use super::{Buffer, Classes, FlowClassifier, Link, Packet};
use crate::registry::installed;
use crate::settings::{Node, Result, Table};
use crate::units::Nanos;

/// Holds the packets that wait for one output, and decides which goes next.
///
/// The router calls it for every packet: once built, it must not allocate, block or panic.
pub trait Scheduler<H>: Send {
    /// Takes in a packet. If there is no room it returns one to drop: this one, or another.
    fn enqueue(&mut self, packet: Packet<H>) -> Option<Packet<H>>;

    /// Gives up the packet that starts at `now`; `None` only if it holds no packet.
    fn dequeue(&mut self, now: Nanos) -> Option<Packet<H>>;

    /// The wire is busy until `free_at`, so there is time to work ahead.
    fn prepare(&mut self, free_at: Nanos) {
        let _ = free_at;
    }
}

/// A scheduler's parameters: how they are read, and how they become its [`Rule`].
pub trait Discipline: Sized {
    /// The keys that a policy may have besides `scheduler` and `aqm`.
    const KEYS: &[&str];

    type Rule: Rule;

    fn read(table: &Table, classes: &Classes) -> Result<Self>;

    /// The limits that the engine is to apply; `None` if the rule has its own.
    fn buffer(&self) -> Option<&Buffer>;

    /// The most packets that can wait on the link. Fails if the parameters do not fit that.
    fn capacity(&self, _: &Link) -> Result<usize> {
        Ok(self.buffer().map_or(0, Buffer::capacity))
    }

    fn rule(&self, link: &Link) -> Result<Self::Rule>;
}

macro_rules! register {
    ($($name:literal => $module:ident::$params:ident,)*) => {
        $(pub mod $module;)*

        /// A scheduler with its parameters.
        #[derive(Clone, Debug, PartialEq)]
        pub enum Policy {
            $($params($module::$params),)*
            Registered(Registered),
        }

        impl Policy {
            #[cfg(any(test, feature = "testing"))]
            pub const NAMES: &[&str] = &[$($name,)*];

            pub fn read(node: &Node, classes: &Classes) -> Result<Self> {
                type Read = fn(&Node, &Classes) -> Result<Policy>;
                let own: &[(&str, Read)] =
                    &[$(($name, |node, classes| read(node, classes).map(Self::$params)),)*];
                let added = &installed().schedulers;
                let table = node.open_table()?;
                if table.get("scheduler").is_none() {
                    // A misspelt key is the likelier fault, and the better message.
                    let keys = [&["scheduler", "aqm"], $(<$module::$params>::KEYS,)*].into_iter();
                    node.table(&Vec::from_iter(keys.chain(added.iter().map(|own| own.keys))).concat())?;
                }
                let names = added.iter().map(|own| own.name).chain(own.iter().map(|own| own.0));
                let index = table.require("scheduler", "priority")?.choice(&Vec::from_iter(names.zip(0..)))?;
                match usize::checked_sub(index, added.len()) {
                    Some(index) => own[index].1(node, classes),
                    None => Registered::read(index, node, classes).map(Self::Registered),
                }
            }

            /// The scheduler's name in the configuration.
            pub fn scheduler(&self) -> &'static str {
                match self {
                    $(Self::$params(_) => $name,)*
                    Self::Registered(own) => own.name(),
                }
            }

            /// See [`Discipline::buffer`].
            pub fn buffer(&self) -> Option<&Buffer> {
                match self {
                    $(Self::$params(params) => params.buffer(),)*
                    Self::Registered(own) => Some(&own.buffer),
                }
            }

            /// See [`Discipline::capacity`].
            pub fn capacity(&self, link: &Link) -> Result<usize> {
                match self {
                    $(Self::$params(params) => params.capacity(link),)*
                    Self::Registered(own) => Ok(own.buffer.capacity()),
                }
            }

            pub(super) fn rule(&self, link: &Link) -> Result<AnyRule> {
                Ok(match self {
                    $(Self::$params(params) => AnyRule::$params(params.rule(link)?),)*
                    Self::Registered(own) => AnyRule::Registered(own.rule(link)),
                })
            }
        }

        /// The rule of any scheduler.
        pub enum AnyRule {
            $($params(<$module::$params as Discipline>::Rule),)*
            Registered(registered::Adapter),
        }

        /// Compiles `$work` once for each kind of rule, and runs it with the one in `$any`.
        macro_rules! with_rule {
            ($any:expr, |$rule:ident| $work:expr) => {
                match $any {
                    $($crate::schedulers::AnyRule::$params($rule) => $work,)*
                    $crate::schedulers::AnyRule::Registered($rule) => $work,
                }
            };
        }
        pub(super) use with_rule;
    };
}

register! {
    "fifo" => fifo::Fifo,
    "priority" => priority::Priority,
    "fsb" => fsb::Fsb,
    "hybrid" => hybrid::Hybrid,
    "mpp" => mpp::Mpp,
    "wfq" => wfq::Wfq,
    "dynamic-wfq" => dynamic_wfq::DynamicWfq,
    "drr" => drr::Drr,
    "edf" => edf::Edf,
}

impl Policy {
    pub fn classifies_by_flow(&self) -> bool {
        matches!(self, Self::Fsb(fsb::Fsb { flows: Some(_), .. }))
    }

    /// Whether a higher class interrupts the frame on the wire, which no real link allows.
    pub fn is_preemptive(&self) -> bool {
        matches!(self, Self::Priority(priority) if priority.preemptive)
    }

    /// The most packets of `class` that can wait on `link`.
    pub fn class_capacity(&self, class: usize, link: &Link) -> Result<usize> {
        let others = |buffer: &Buffer| buffer.capacity() - buffer.class_capacity(class);
        Ok(self.capacity(link)? - self.buffer().map_or(0, others))
    }

    /// FSB's first stage, if it is asked for.
    pub fn flow_classifier(&self, link: &Link) -> Result<Option<FlowClassifier>> {
        let Self::Fsb(fsb @ fsb::Fsb { flows: Some(spec), .. }) = self else { return Ok(None) };
        Ok(Some(FlowClassifier::new(spec, link.framing, &fsb.nominal_delays(link)?)))
    }
}

impl Default for Policy {
    /// What a port without a policy uses.
    fn default() -> Self {
        Self::Fifo(fifo::Fifo::default())
    }
}

fn read<D: Discipline>(node: &Node, classes: &Classes) -> Result<D> {
    D::read(&node.table(&[&["scheduler", "aqm"], D::KEYS].concat())?, classes)
}
