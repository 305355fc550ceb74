//! What a port's `device` names.

use crate::settings::FromText;

/// An mbuf's length has 16 bits, and includes its headroom.
const LARGEST_FRAME: usize = 63 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device {
    /// A full address, such as `0000:03:00.0`, and any driver arguments.
    Pci(String),
    /// A DPDK vdev string.
    Virtual(String),
    /// The built-in generator.
    Traffic,
}

impl Device {
    /// What DPDK is asked to open.
    pub fn devargs(&self) -> &str {
        match self {
            Self::Pci(text) | Self::Virtual(text) => text,
            Self::Traffic => "net_ring_traffic",
        }
    }

    pub fn name(&self) -> &str {
        self.devargs().split(',').next().unwrap_or_default()
    }

    /// The values of the driver argument `key`.
    pub fn arguments(&self, key: &str) -> impl Iterator<Item = &str> {
        self.devargs().split(',').filter_map(move |arg| arg.strip_prefix(key)?.strip_prefix('='))
    }

    /// The sizes that a driver will put in one buffer without asking whether they fit.
    pub fn frame_sizes(&self) -> impl Iterator<Item = &str> {
        let null = self.name().contains("_null");
        self.arguments("framesz").chain(self.arguments("size").filter(move |_| null))
    }

    /// Whether it shares an interface with the kernel.
    pub fn is_af_packet(&self) -> bool {
        self.name().contains("_af_packet")
    }

    pub fn is_tap(&self) -> bool {
        self.name().starts_with("net_tap")
    }

    pub fn is_pci(&self) -> bool {
        matches!(self, Self::Pci(_))
    }

    /// False for the drivers known to reach buffers only through the CPU.
    pub fn may_use_dma(&self) -> bool {
        let software = ["net_ring", "net_null", "net_pcap", "net_af_packet", "net_tap"];
        !software.iter().any(|driver| self.name().starts_with(driver))
    }

    fn with_sizes_checked(self) -> Result<Self, String> {
        let fits = |size: &str| usize::from_text(size).is_ok_and(|size| size <= LARGEST_FRAME);
        if let Some(size) = self.frame_sizes().find(|size| !fits(size)) {
            return Err(format!(
                "a buffer cannot hold frames of `{size}`; write up to {LARGEST_FRAME} bytes"
            ));
        }
        Ok(self)
    }
}

impl FromText for Device {
    fn from_text(text: &str) -> Result<Self, String> {
        let text = String::from_text(text)?;
        let (name, arguments) = text.split_at(text.find(',').unwrap_or(text.len()));
        if text.eq_ignore_ascii_case("traffic") {
            Ok(Self::Traffic)
        } else if let Some(address) = pci_address(name) {
            Self::Pci(address + arguments).with_sizes_checked()
        } else if ["net_", "eth_", "virtio_user"].iter().any(|prefix| name.starts_with(prefix)) {
            Self::Virtual(text).with_sizes_checked()
        } else {
            Err(format!(
                "`{text}` is not a device; write a PCI address such as 0000:03:00.0, `traffic`, \
                 or a DPDK vdev (a kernel interface is `net_af_packet0,iface=NAME`)"
            ))
        }
    }
}

/// The address as DPDK and sysfs spell it.
fn pci_address(text: &str) -> Option<String> {
    let (slot, function) = text.split_once('.')?;
    let hex = |digits: &str| u32::from_str_radix(digits, 16).ok();
    let (domain, bus, device) = match slot.split(':').map(hex).collect::<Option<Vec<_>>>()?[..] {
        [bus, device] => (0, bus, device),
        [domain, bus, device] => (domain, bus, device),
        _ => return None,
    };
    let function = hex(function).filter(|&function| function < 8 && device < 32 && bus < 256)?;
    Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{function}"))
}
