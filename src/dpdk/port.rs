//! Started ports: starting them, asking after them, and resetting them.

use std::ffi::c_int;
use std::sync::Arc;

use laneway_lab::report::NicDrops;
use laneway_qos::units::BitRate;

use super::queue::{OpenPort, Queues};
use super::{Error, Offloads, PortSetup, Result, check, sys};

/// A started port. DPDK's control calls are not thread-safe, so they take `&mut self`.
#[derive(Debug)]
pub struct Port {
    open: Arc<OpenPort>,
    setup: PortSetup,
}

/// A link as its driver reports it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkState {
    pub up: bool,
    pub speed: Option<BitRate>,
}

impl Port {
    /// The caller gives up the device numbered `id`.
    pub(super) fn start(id: u16, setup: &PortSetup) -> Result<(Self, Queues)> {
        let mut port = Self { open: Arc::new(OpenPort::new(id)), setup: *setup };
        // SAFETY: the port exists, and the shim's callback only sets a flag.
        check(unsafe { sys::lw_port_listen_for_reset(id) }, "listen to the device")?;
        port.bring_up()?;
        let queues = Queues::new(&port.open, setup);
        Ok((port, queues))
    }

    /// No queue may be in use.
    fn bring_up(&mut self) -> Result<()> {
        let (id, setup) = (self.open.id, &self.setup);
        let &PortSetup { rx_queues, tx_queues, rx_descriptors, tx_descriptors, mtu, .. } = setup;
        let Offloads { rss, fast_free } = setup.offloads;
        let vlan_filter = setup.quirks.vlan_filter;
        let raw = sys::lw_port_setup { rx_queues, tx_queues, mtu, rss, fast_free, vlan_filter };
        // SAFETY: the port is ours alone, pools are never freed, and a MAC is six bytes.
        unsafe {
            let action = format!(
                "configure the device for {rx_queues} RX queues, {tx_queues} TX queues and an MTU of {mtu}"
            );
            check(sys::lw_port_configure(id, &raw), action)?;
            for queue in 0..rx_queues {
                let code =
                    sys::lw_rx_queue_setup(id, queue, rx_descriptors, setup.pool.raw.as_ptr());
                check(code, format!("make an RX queue of {rx_descriptors} `rx_descriptors`"))?;
            }
            for queue in 0..tx_queues {
                let code = sys::lw_tx_queue_setup(id, queue, tx_descriptors);
                check(code, format!("make a TX queue of {tx_descriptors} `tx_descriptors`"))?;
            }
            // Before the start, since some drivers cannot change it later.
            if setup.mac.is_some_and(|mac| sys::lw_port_set_mac(id, mac.as_ptr()) != 0) {
                // A device that can do neither has no filter.
                sys::lw_port_accept_all(id);
            }
            check(sys::lw_port_start(id), "start the device")?;
        }
        Ok(())
    }

    /// Whether the driver has asked for [`reset`](Self::reset), and has not had it.
    pub fn wants_reset(&self) -> bool {
        // SAFETY: it reads an atomic flag, of a port that exists.
        unsafe { sys::lw_port_wants_reset(self.open.id) }
    }

    /// Resets the device and starts it as it was first started, which can take seconds. Every queue
    /// must be paused. After a failure they stay so, and nothing but this reaches the driver.
    pub fn reset(&mut self) -> Result<()> {
        let action = "reset the device";
        if !self.open.withdraw() {
            return Err(Error::new(action, std::io::Error::other("a queue is in use")));
        }
        // SAFETY: the port is open, and no queue can reach the driver until it is restored.
        check(unsafe { sys::lw_port_reset(self.open.id) }, action)?;
        self.bring_up()?;
        self.open.restore();
        Ok(())
    }

    /// Makes a control call, unless a failed reset has left the driver half made.
    fn control(&mut self, action: &str, call: impl FnOnce(u16) -> c_int) -> Result<()> {
        match self.open.is_withdrawn() {
            true => Err(Error::new(action, std::io::ErrorKind::NetworkDown.into())),
            false => check(call(self.open.id), action),
        }
    }

    /// A driver that has no way to tell counts as up, and one that fails to as down.
    pub fn link(&mut self) -> LinkState {
        let mut link = sys::lw_link::default();
        // SAFETY: the port is open, and the pointer is valid for the call.
        match self.control("read the link", |id| unsafe { sys::lw_port_link(id, &mut link) }) {
            Ok(()) => LinkState { up: link.up, speed: from_megabits(link.megabits) },
            Err(error) => LinkState { up: error.is_unsupported(), speed: None },
        }
    }

    /// Since the device started; `None` if its driver will not say.
    pub fn losses(&mut self) -> Option<NicDrops> {
        // iavf would wait two seconds for an answer that cannot come.
        if self.wants_reset() {
            return None;
        }
        let mut raw = sys::lw_port_losses::default();
        // SAFETY: the port is open, and the pointer is valid for the call.
        self.control("count losses", |id| unsafe { sys::lw_port_losses(id, &mut raw) }).ok()?;
        let sys::lw_port_losses { missed, no_buffer, rx_errors, tx_errors } = raw;
        Some(NicDrops { missed, no_buffer, rx_errors, tx_errors })
    }

    pub fn mac(&mut self) -> Result<[u8; 6]> {
        let mut mac = [0; 6];
        // SAFETY: the port is open, and there is room for six bytes.
        self.control("read the MAC", |id| unsafe { sys::lw_port_mac(id, mac.as_mut_ptr()) })?;
        Ok(mac)
    }

    pub fn accept_multicast(&mut self) -> Result<()> {
        // SAFETY: the port is open.
        self.control("receive all multicast", |id| unsafe { sys::lw_port_accept_multicast(id) })
    }

    /// Receives these multicast addresses, in place of any that it was given before.
    pub fn join_groups(&mut self, groups: &[[u8; 6]]) -> Result<()> {
        let (macs, count) = (groups.as_flattened().as_ptr(), groups.len() as u32);
        // SAFETY: the port is open, and the shim copies `count` addresses of six bytes.
        self.control("join multicast groups", |id| unsafe {
            sys::lw_port_join_groups(id, macs, count)
        })
    }

    /// For a port that was started with a VLAN filter.
    pub fn accept_vlan(&mut self, vlan: u16, on: bool) -> Result<()> {
        let action = format!("{} VLAN {vlan}", if on { "receive" } else { "stop receiving" });
        // SAFETY: the port is open.
        self.control(&action, |id| unsafe { sys::lw_port_accept_vlan(id, vlan, on) })
    }

    /// Tells the driver once more the MTU that the port was started with.
    pub fn repeat_mtu(&mut self) -> Result<()> {
        let mtu = self.setup.mtu;
        // SAFETY: the port is open.
        self.control(&format!("set an MTU of {mtu}"), |id| unsafe { sys::lw_port_set_mtu(id, mtu) })
    }

    /// Whether to send and obey PAUSE frames.
    pub fn set_flow_control(&mut self, on: bool) -> Result<()> {
        // SAFETY: the port is open.
        self.control("set flow control", |id| unsafe { sys::lw_port_set_flow_control(id, on) })
    }
}

pub(super) fn from_megabits(megabits: u32) -> Option<BitRate> {
    BitRate::new(u64::from(megabits) * 1_000_000)
}
