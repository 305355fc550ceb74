//! Working in the network namespace that the configuration names.

use std::fs::File;
use std::os::fd::AsFd;

use laneway_config::Linux;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{Error, Result};

/// The network namespace of the taps. It is held open, so it outlives its name.
pub struct Namespace(Option<File>);

impl Namespace {
    pub fn open(settings: &Linux) -> Result<Self> {
        let Some((name, path)) = settings.namespace.as_ref().zip(settings.namespace_path()) else {
            return Ok(Self(None));
        };
        File::open(path).map(Some).map(Self).map_err(|error| {
            Error(format!(
                "cannot open the network namespace `{name}`: {error}; make it with `ip netns add`"
            ))
        })
    }

    /// Runs `work` inside. What it opens stays there, whichever thread uses it later.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let Some(namespace) = &self.0 else { return work() };
        let inside = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))
                .map_err(|error| {
                    Error(format!(
                        "cannot enter `linux.namespace`: {error}; that takes CAP_SYS_ADMIN"
                    ))
                })?;
            work()
        };
        // On a thread of its own, since this one may open devices in the router's namespace later.
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, inside)?;
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}
