//! Ethernet devices: opening them, asking what they can do, and starting them.

use std::ffi::CStr;
use std::sync::PoisonError;

use laneway_qos::units::BitRate;

use super::port::from_megabits;
use super::queue::CLAIMED;
use super::{Eal, Error, Offloads, Port, PortSetup, Queues, Result, c_string, check, sys};

/// A probed device that has not been started.
#[derive(Debug)]
pub struct Device {
    id: u16,
}

/// A device's driver, limits and abilities, as DPDK reports them.
#[derive(Clone, Debug)]
pub struct DeviceInfo {
    pub driver: String,
    /// The NUMA node, if it has one.
    pub node: Option<u32>,
    pub top_speed: Option<BitRate>,
    pub max_rx_queues: u16,
    pub max_tx_queues: u16,
    pub min_mtu: u16,
    pub max_mtu: u16,
    pub offloads: Offloads,
    pub mac: [u8; 6],
}

impl Device {
    /// Opens `devices`, each a name with any arguments, so that DPDK numbers them in this order.
    /// A failure comes with the index of the device at fault.
    pub fn open_all(
        _: Eal,
        devices: &[String],
    ) -> std::result::Result<Vec<Self>, (usize, super::Error)> {
        // Held throughout, since probing is not thread-safe.
        let mut claimed = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        // EAL has probed the PCI devices already, in the order of their addresses.
        let in_order = |(index, device): (usize, &String)| {
            Self::find(device).map_or(true, |found| usize::from(found.id) == index)
        };
        if !devices.iter().enumerate().all(in_order) {
            let found = devices.iter().filter_map(|device| Self::find(device).ok());
            for found in found.filter(|found| !claimed.contains(&found.id)) {
                // SAFETY: nobody has the port. If it stays, it only keeps its number.
                unsafe { sys::lw_port_remove(found.id) };
            }
        }
        let mut open = |device: &String| {
            let found = Self::find(device).or_else(|_| {
                // SAFETY: EAL has started, and the arguments are copied.
                let code = unsafe { sys::lw_device_probe(c_string(device)?.as_ptr()) };
                check(code, "open the device")?;
                Self::find(device)
            })?;
            match claimed.insert(found.id) {
                true => Ok(found),
                false => {
                    Err(Error::new("open the device", std::io::Error::other("it is open already")))
                }
            }
        };
        devices.iter().enumerate().map(|(i, device)| open(device).map_err(|e| (i, e))).collect()
    }

    fn find(device: &str) -> Result<Self> {
        let name = c_string(device.split(',').next().unwrap_or_default())?;
        let mut id = 0;
        // SAFETY: both pointers are valid for the call.
        check(unsafe { sys::lw_port_find(name.as_ptr(), &mut id) }, "find the device's port")?;
        Ok(Self { id })
    }

    pub fn info(&self) -> Result<DeviceInfo> {
        let mut info = sys::lw_port_info::default();
        // SAFETY: the pointer is valid for the call.
        check(unsafe { sys::lw_port_info(self.id, &mut info) }, "query the device")?;
        Ok(DeviceInfo {
            // SAFETY: the shim gives a terminated string that lives as long as the driver.
            driver: unsafe { CStr::from_ptr(info.driver) }.to_string_lossy().into_owned(),
            node: info.socket.try_into().ok(),
            top_speed: from_megabits(info.top_megabits),
            max_rx_queues: info.max_rx_queues,
            max_tx_queues: info.max_tx_queues,
            min_mtu: info.min_mtu,
            max_mtu: info.max_mtu,
            offloads: Offloads { rss: info.has_rss, fast_free: info.has_fast_free },
            mac: info.mac,
        })
    }

    /// The numbers of RX and TX descriptors nearest to these that the device allows.
    pub fn fit_descriptors(&self, mut rx: u16, mut tx: u16) -> Result<(u16, u16)> {
        // SAFETY: the pointers are valid for the call.
        let code = unsafe { sys::lw_port_fit_descriptors(self.id, &mut rx, &mut tx) };
        check(code, "size the device's rings").map(|()| (rx, tx))
    }

    pub fn start(self, setup: &PortSetup) -> Result<(Port, Queues)> {
        Port::start(self.id, setup)
    }
}
