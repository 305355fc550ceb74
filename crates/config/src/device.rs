//! Reading a port's `device`.

use laneway_qos::settings::FromText;

/// An mbuf's length has 16 bits, and includes its headroom.
const LARGEST_FRAME: usize = 63 << 10;

/// What a port sends and receives through: a NIC, a DPDK virtual device or the generator.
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
        let null = self.is_null();
        self.arguments("framesz").chain(self.arguments("size").filter(move |_| null))
    }

    /// Whether it shares an interface with the kernel.
    pub fn is_af_packet(&self) -> bool {
        self.name().contains("_af_packet")
    }

    pub fn is_tap(&self) -> bool {
        self.name().starts_with("net_tap")
    }

    /// Whether each burst goes through system calls, which cost far more than anything Laneway does.
    pub fn is_kernel(&self) -> bool {
        let live_pcap = ["iface", "tx_iface"].iter().any(|key| self.is_pcap() && self.has(key));
        self.is_af_packet() || self.is_tap() || live_pcap
    }

    pub fn is_pcap(&self) -> bool {
        self.name().contains("_pcap")
    }

    fn is_null(&self) -> bool {
        self.name().contains("_null")
    }

    /// Whether it is given the argument `key`.
    pub fn has(&self, key: &str) -> bool {
        self.arguments(key).next().is_some()
    }

    /// False if its arguments show that no frame can come from it.
    pub fn receives(&self) -> bool {
        if self.is_pcap() {
            return ["rx_pcap", "rx_iface", "rx_iface_in", "iface"].iter().any(|key| self.has(key));
        }
        !(self.is_null() && self.arguments("no-rx").any(|value| value != "0"))
    }

    /// False if it is no real output, and only swallows the few frames that are sent to it.
    pub fn sends(&self) -> bool {
        *self != Self::Traffic
            && (!self.is_pcap() || ["tx_pcap", "tx_iface", "iface"].iter().any(|key| self.has(key)))
    }

    /// The most TX queues that lead somewhere, beside `rx_queues` RX queues. Most virtual devices
    /// offer queues that nothing at the far end reads unless it was set up to.
    pub fn tx_queues(&self, rx_queues: usize) -> usize {
        if self.is_pci() || self.is_null() {
            usize::MAX
        } else if self.is_pcap() {
            self.arguments("tx_pcap").chain(self.arguments("tx_iface")).count().max(1)
        } else if self.is_kernel() || self.name().contains("_af_xdp") {
            rx_queues.max(1)
        } else {
            1
        }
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
