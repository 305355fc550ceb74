//! Reading how much memory the host has, plain and in hugepages.

use laneway_qos::units::Bytes;

use super::Host;
use super::cpus::NODES;

/// The host's pool of hugepages of one size.
#[derive(Clone, Debug)]
pub struct Hugepages {
    pub size: Bytes,
    pub reserved: u64,
    pub free: u64,
    /// The file that sets `reserved`.
    pub control: String,
}

impl Host {
    /// Each size on one NUMA node, or on the whole machine.
    pub fn hugepages(&self, node: Option<u32>) -> Vec<Hugepages> {
        let folder = node.map_or("/sys/kernel/mm/hugepages".to_owned(), |node| {
            format!("{NODES}/node{node}/hugepages")
        });
        let read = |name: &String| {
            let kib: u64 = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
            let control = format!("{folder}/{name}/nr_hugepages");
            Some(Hugepages {
                size: Bytes(kib << 10),
                reserved: self.number(&control)?,
                free: self.number(&format!("{folder}/{name}/free_hugepages"))?,
                control,
            })
        };
        self.names(&folder).iter().filter_map(read).collect()
    }

    /// Hugepage memory of every size that nobody holds.
    pub fn free_hugepages(&self, node: Option<u32>) -> Bytes {
        Bytes(self.hugepages(node).iter().map(|pages| pages.free * pages.size.0).sum())
    }

    pub fn total_memory(&self) -> Option<Bytes> {
        self.memory("MemTotal")
    }

    pub fn available_memory(&self) -> Option<Bytes> {
        self.memory("MemAvailable")
    }

    fn memory(&self, key: &str) -> Option<Bytes> {
        let kib: u64 = self.field("/proc/meminfo", key)?.strip_suffix(" kB")?.parse().ok()?;
        Some(Bytes(kib << 10))
    }
}
