//! Routing: the forwarding table that the lcores read, and the slow path that maintains it.

mod adjacency;
mod changes;
mod control;
mod fib;
mod ingress;
mod neighbours;
mod prefix;
mod punt_queue;
mod stack;
mod table;
mod throttle;

pub use adjacency::{Adjacency, RewriteDemand};
pub use changes::RouteSet;
pub use control::{ControlFrame, ControlKind, Peers};
pub use fib::{Kind, Lookup, Reader};
pub use ingress::Ingress;
pub use neighbours::{NeighbourState, Neighbours};
pub use prefix::Prefix;
pub use punt_queue::PuntQueue;
pub use stack::{IpStack, Outgoing, StackCounts};
pub use table::{Table, TableFull, Target};
pub use throttle::Throttle;

pub use laneway_config::topology::{
    Discard, Interface, LinkId, MAX_EQUAL_HOPS, Neighbour, NextHop, Route, Topology,
    shares_by_weight,
};
