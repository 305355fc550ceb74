//! Reading this process's privileges and limits, and how its threads are scheduled.

use laneway_qos::units::{Bytes, Nanos};
use rustix::fs::Access;

use super::Host;

/// A Linux capability that the router may need, numbered as in `linux/capability.h`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Capability {
    DacOverride = 1,
    NetAdmin = 12,
    NetRaw = 13,
    IpcLock = 14,
    SysRawIo = 17,
    SysAdmin = 21,
}

impl Capability {
    pub fn name(self) -> &'static str {
        match self {
            Self::DacOverride => "CAP_DAC_OVERRIDE",
            Self::NetAdmin => "CAP_NET_ADMIN",
            Self::NetRaw => "CAP_NET_RAW",
            Self::IpcLock => "CAP_IPC_LOCK",
            Self::SysRawIo => "CAP_SYS_RAWIO",
            Self::SysAdmin => "CAP_SYS_ADMIN",
        }
    }
}

impl Host {
    /// If Linux does not say, it is taken to be there.
    pub fn is_capable(&self, capability: Capability) -> bool {
        let mask = self.field("/proc/self/status", "CapEff");
        let mask = mask.and_then(|mask| u64::from_str_radix(&mask, 16).ok());
        mask.is_none_or(|mask| mask >> capability as u32 & 1 == 1)
    }

    /// `None` if there is no limit.
    pub fn lockable_memory(&self) -> Option<Bytes> {
        let limits = self.text("/proc/self/limits");
        let line = limits.lines().find_map(|line| line.strip_prefix("Max locked memory"))?;
        let soft = line.split_whitespace().next()?.parse().ok()?;
        (!self.is_capable(Capability::IpcLock)).then_some(Bytes(soft))
    }

    pub fn may_read_and_write(&self, path: &str) -> bool {
        rustix::fs::access(self.path(path), Access::READ_OK | Access::WRITE_OK).is_ok()
    }
}

impl Host {
    /// How long this process's thread `name` has been ready to run while another had its CPU.
    pub fn time_preempted(&self, name: &str) -> Option<Nanos> {
        let file = |task: &str, file| self.text(&format!("/proc/self/task/{task}/{file}"));
        let tasks = self.names("/proc/self/task");
        let task = tasks.iter().find(|task| file(task, "comm") == name)?;
        file(task, "schedstat").split(' ').nth(1)?.parse().ok().map(Nanos)
    }
}
