//! The scheduling disciplines, one to a file, and the list that registers them.
//!
//! Common to all: class 0 is the highest, ties go to the higher class, and the link never idles
//! while a packet waits.

mod engine;
pub mod params;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod tournament;

pub(super) use engine::{Arrivals, BurstScheduler};

use super::{Buffer, BufferEvents, Classes, FlowClassifier, Link, OverdueBurst, Packet};
use crate::random::Seed;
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

    /// [`enqueue`](Self::enqueue) for each of `packets`. `dropped` has room for as many.
    #[doc(hidden)]
    #[inline(always)]
    fn enqueue_all(&mut self, packets: impl Arrivals<H>, dropped: &mut Vec<Packet<H>>)
    where
        Self: Sized,
    {
        packets.each(
            #[inline(always)]
            |packet| {
                if let Some(packet) = self.enqueue(packet) {
                    dropped.push(packet);
                }
            },
        );
    }

    /// [`dequeue`](Self::dequeue) for as long as `out` wants more.
    #[doc(hidden)]
    #[inline(always)]
    fn dequeue_overdue(&mut self, out: &mut OverdueBurst<H>) {
        while out.wants_more()
            && let Some(packet) = self.dequeue(out.now())
        {
            out.push(packet);
        }
    }

    /// The packet of `class` that was just dequeued, of `charged` bytes, is not what was sent: an AQM
    /// dropped it, or `sent` one of another size. A scheduler that shares the link puts that right.
    #[doc(hidden)]
    fn refund(&mut self, class: usize, charged: u32, sent: Option<u32>) {
        let _ = (class, charged, sent);
    }

    /// Starts fetching what it will need, for a scheduler among thousands that has left the cache.
    /// Each `step`, from 0 to 2, reads what the one before has fetched.
    #[doc(hidden)]
    fn prefetch(&self, step: usize, arriving: Option<usize>) {
        let _ = (step, arriving);
    }

    /// What happened to `class` since the last call, if the scheduler counts such things.
    #[doc(hidden)]
    fn take_events(&mut self, class: usize) -> Option<BufferEvents> {
        let _ = class;
        None
    }
}

/// A scheduler's parameters: how they are read, and how they become a scheduler.
pub trait Discipline: Sized {
    /// The keys that a policy may have besides `scheduler` and `aqm`.
    const KEYS: &[&str];

    fn read(table: &Table, classes: &Classes) -> Result<Self>;

    /// The most packets that can wait on `link`. Fails if the parameters do not fit that link.
    fn capacity(&self, link: &Link) -> Result<usize>;

    fn build<H: Send + 'static>(
        &self,
        link: &Link,
        seed: Seed,
    ) -> Result<impl Scheduler<H> + 'static>;
}

macro_rules! register {
    ($($name:literal => $module:ident::$params:ident,)*) => {
        $(pub mod $module;)*

        /// A scheduler with its parameters.
        #[derive(Clone, Debug, PartialEq)]
        pub enum Policy {
            $($params($module::$params),)*
        }

        impl Policy {
            #[cfg(test)]
            pub const NAMES: &[&str] = &[$($name,)*];

            pub fn read(node: &Node, classes: &Classes) -> Result<Self> {
                type Read = fn(&Node, &Classes) -> Result<Policy>;
                let readers: &[(&str, Read)] =
                    &[$(($name, |node, classes| read(node, classes).map(Self::$params)),)*];
                let table = node.open_table()?;
                if table.get("scheduler").is_none() {
                    // A misspelt key is the likelier fault, and the better message.
                    node.table(&[&["scheduler", "aqm"], $(<$module::$params>::KEYS,)*].concat())?;
                }
                table.require("scheduler", "priority")?.choice(readers)?(node, classes)
            }

            /// The scheduler's name in the configuration.
            pub fn scheduler(&self) -> &'static str {
                match self {
                    $(Self::$params(_) => $name,)*
                }
            }

            /// See [`Discipline::capacity`].
            pub fn capacity(&self, link: &Link) -> Result<usize> {
                match self {
                    $(Self::$params(params) => params.capacity(link),)*
                }
            }

            pub(crate) fn build<H: Send + 'static>(
                &self,
                link: &Link,
                seed: Seed,
            ) -> Result<Box<dyn BurstScheduler<H>>> {
                Ok(match self {
                    $(Self::$params(params) => Box::new(params.build(link, seed)?),)*
                })
            }
        }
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

    /// How its packets are limited; `None` if that is not by `limit` or `shared`.
    pub fn buffer(&self) -> Option<&Buffer> {
        match self {
            Self::Fifo(fifo::Fifo { buffer })
            | Self::Priority(priority::Priority { buffer, .. })
            | Self::Hybrid(hybrid::Hybrid { buffer, .. })
            | Self::Mpp(mpp::Mpp { buffer, .. })
            | Self::Wfq(wfq::Wfq { buffer, .. })
            | Self::DynamicWfq(dynamic_wfq::DynamicWfq { buffer, .. })
            | Self::Drr(drr::Drr { buffer, .. })
            | Self::Edf(edf::Edf { buffer, .. }) => Some(buffer),
            _ => None,
        }
    }

    /// The most packets of `class` that can wait on `link`.
    pub fn class_capacity(&self, class: usize, link: &Link) -> Result<usize> {
        let others = |buffer: &Buffer| buffer.capacity() - buffer.class_capacity(class);
        Ok(self.capacity(link)? - self.buffer().map_or(0, others))
    }

    /// FSB's first stage, if it is asked for.
    pub(super) fn flow_classifier(&self, link: &Link) -> Result<Option<FlowClassifier>> {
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
