//! Optional settings of a started device. A router can run without any of them, so a refusal is
//! only a warning.

use laneway_packet::Mac;

use super::driver::Driver;
use super::filters::{Filters, TRUST};
use crate::dpdk;

/// What is needed to tune one device, and to do so again after a reset.
pub struct DeviceTuning {
    driver: Driver,
    /// What the device has been asked for since it started.
    filters: Filters,
}

impl DeviceTuning {
    pub fn new(driver: Driver) -> Self {
        Self { driver, filters: Filters::default() }
    }

    /// Call this after [`apply`](Self::apply), and whenever the port's interfaces change.
    pub fn filter(
        &mut self,
        wanted: Filters,
        port: &laneway_config::Port,
        handle: &mut dpdk::Port,
    ) {
        self.filters.change_to(wanted, &port.name, &self.driver, handle);
    }

    /// Its PF can refuse both the address and promiscuous mode, and the driver report success.
    pub fn warn_of_foreign_mac(&self, port: &laneway_config::Port, own: [u8; 6]) {
        let foreign = port.mac.filter(|mac| mac.octets() != own);
        if let Some(mac) = foreign.filter(|_| self.driver.is_virtual_function) {
            log::warn!(
                "port {}: `mac` is not this virtual function's own, {}, so it may receive nothing; \
                 remove `mac`, or run `ip link set PF vf N mac {mac}` on its host",
                port.name,
                Mac::new(own)
            );
        }
    }

    /// Call this whenever the device has started.
    pub fn apply(&mut self, port: &laneway_config::Port, handle: &mut dpdk::Port) {
        self.filters = Filters::default();
        if self.driver.needs_mtu_repeated()
            && let Err(error) = handle.repeat_mtu()
        {
            log::warn!("port {}: {error}, so long frames may be lost; lower `mtu`", port.name);
        }
        let physical = port.pci_address().is_some();
        // A virtual device that cannot has no filter, and a virtual function joins its groups.
        let matters = physical && !self.driver.is_virtual_function;
        if let Some(error) = handle.accept_multicast().err().filter(|_| matters) {
            log::warn!(
                "port {}: {error}, so IPv6 neighbours may not find the router; \
                 for a virtual function, {TRUST}",
                port.name
            );
        }
        // Linux's own traffic may depend on flow control.
        let shared = self.driver.shares_with_linux();
        if let Some(on) = port.flow_control.or((physical && !shared).then_some(false))
            && let Err(error) = handle.set_flow_control(on)
            && (port.flow_control.is_some() || !error.is_unsupported())
        {
            log::warn!("port {}: {error}; set it at the other end of the link", port.name);
        }
    }
}
