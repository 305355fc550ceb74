//! Studying a configuration without a device: traffic and traces, the simulator, queueing theory,
//! verdicts on targets, planning and comparing policies, and the reports of all of these.

pub mod experiment;
pub mod model;
pub mod report;
pub mod sim;
pub mod traffic;
pub mod verdict;
