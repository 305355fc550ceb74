//! The known quirks of DPDK's drivers, which they do not report. From their source, 22.11 to 25.11.

use laneway_config::Device;

use crate::dpdk::{DeviceInfo, Quirks};
use crate::host::Host;

/// Their PF passes on only the VLANs that they ask for, and one message to it holds 30 groups.
const OLDER_VFS: [&str; 2] = ["net_ixgbe_vf", "net_e1000_igb_vf"];

/// The DPDK driver of one port.
#[derive(Clone, Debug)]
pub struct Driver {
    name: String,
    pub is_virtual_function: bool,
    has_lacp: bool,
}

impl Driver {
    pub fn new(port: &laneway_config::Port, info: &DeviceInfo, host: &Host) -> Self {
        let name = info.driver.clone();
        let nic = port.pci_address().and_then(|address| host.pci_device(address));
        let mode_4 = |device: &Device| device.arguments("mode").any(|mode| mode.parse() == Ok(4));
        Self {
            // In a guest, only the driver's name shows it.
            is_virtual_function: name == "net_iavf"
                || name.ends_with("_vf")
                || nic.is_some_and(|nic| nic.is_virtual_function),
            has_lacp: name == "net_bonding" && port.device.as_ref().is_some_and(mode_4),
            name,
        }
    }

    pub fn quirks(&self) -> Quirks {
        Quirks {
            // Not for iavf, which would begin to filter, and may ask for only a few when untrusted.
            vlan_filter: self.is_one_of(&OLDER_VFS),
            // A reader that outruns the refill comes round to buffers that it has taken already.
            // A bond passes the count on to its members.
            short_polls: self.is_one_of(&["net_i40e", "net_iavf", "net_bonding"]),
            // Its scalar path pads, and its vector paths do not.
            padding: self.name == "net_bnxt",
            empty_bursts: self.has_lacp,
        }
    }

    /// Whether it can miss the MTU that it is configured with: ena always, and mlx5 in the first
    /// releases of 22.11 and 23.11.
    pub fn needs_mtu_repeated(&self) -> bool {
        self.name == "net_ena" || self.name.contains("mlx5")
    }

    /// Whether Linux keeps the NIC too.
    pub fn shares_with_linux(&self) -> bool {
        ["mlx", "mana"].iter().any(|name| self.name.contains(name))
    }

    /// The most multicast groups that a virtual function can join. The older ones drop the rest in
    /// silence, and iavf refuses them all.
    pub fn most_groups(&self) -> usize {
        if self.is_one_of(&OLDER_VFS) { 30 } else { 64 }
    }

    fn is_one_of(&self, names: &[&str]) -> bool {
        names.contains(&&*self.name)
    }
}
