//! A port that runs, and what follows from the state of its link.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use laneway_lab::report::NicDrops;
use laneway_packet::Mac;
use laneway_qos::settings;
use laneway_qos::units::{BitRate, Nanos};
use laneway_qos::{Link, Pacing};

use super::filters::Filters;
use super::tuning::DeviceTuning;
use crate::datapath::SharedPort;
use crate::dpdk::{self, LinkState, Pool};
use crate::resources::buffers::ASSUMED_SPEED;
use crate::resources::placement::Placement;
use crate::route::Interface;
use crate::tester::PortView;

/// The control thread's record of a running port: its device, pool, link and placement.
pub struct StartedPort {
    pub handle: dpdk::Port,
    pub pool: Pool,
    pub mac: Mac,
    pub shared: Arc<SharedPort>,
    pub link: Link,
    pub pacing: Pacing,
    pub placement: Placement,
    pub speed: Speed,
    /// The device's counts when they were last read.
    pub losses: NicDrops,
    pub tuning: DeviceTuning,
    /// When the last try at a reset ended.
    pub reset_tried: Option<Nanos>,
}

impl StartedPort {
    pub fn is_up(&self) -> bool {
        self.shared.up.load(Ordering::Relaxed)
    }

    /// Has the device pass the frames of those `interfaces` that are on it, the port numbered `index`.
    pub fn receive_on(
        &mut self,
        interfaces: &[Interface],
        index: usize,
        config: &laneway_config::Config,
    ) {
        let filters = Filters::new(interfaces, index, self.mac, config.linux.is_some());
        self.tuning.filter(filters, &config.ports[index], &mut self.handle);
    }

    /// What the device has lost since the last call.
    pub fn new_nic_drops(&mut self) -> NicDrops {
        let now = self.handle.losses().unwrap_or(self.losses);
        now.since(std::mem::replace(&mut self.losses, now))
    }
}

/// What is known of a link's speed.
#[derive(Clone, Copy, Debug)]
pub struct Speed {
    /// As last told. It outlives the link, which will most likely come back the same.
    pub told: Option<BitRate>,
    /// The most that the device can do.
    pub top: Option<BitRate>,
}

impl Speed {
    /// Returns whether this is news.
    pub fn hear(&mut self, port: &laneway_config::Port, link: LinkState) -> bool {
        // A NIC's figure means nothing while its link is down.
        let speed = link.speed.filter(|_| link.up || port.pci_address().is_none());
        speed.is_some_and(|speed| self.told.replace(speed) != Some(speed))
    }

    pub fn shaping(
        self,
        port: &laneway_config::Port,
        up: bool,
    ) -> settings::Result<(Link, Pacing)> {
        // A link that is down must not keep the router from starting.
        let until_up = self.top.or(Some(ASSUMED_SPEED)).filter(|_| !up);
        let rate = port.rate.or(self.told).or(until_up).ok_or_else(|| {
            port.place.error(
                "the link does not tell its speed, so there is no rate to shape to; add `rate`",
            )
        })?;
        let at_line_rate = (self.told.or(self.top))
            .is_some_and(|speed| rate.bits_per_second() > speed.bits_per_second() / 20 * 19);
        let catch_up = match port.pci_address() {
            // A wire that is already full cannot make up time: the burst would stand in the NIC.
            Some(_) if at_line_rate => Nanos::ZERO,
            Some(_) => Nanos::from_millis(1),
            // Virtual devices mostly run on shared CPUs, which stall for whole time slices.
            None => Nanos::from_millis(20),
        };
        let pacing = Pacing { horizon: port.horizon, catch_up: port.catch_up.unwrap_or(catch_up) };
        Ok((port.link(rate), pacing))
    }

    /// A virtual device's speed is a made-up figure, so only a NIC's is held against `rate`.
    pub fn warn_if_outrun(self, port: &laneway_config::Port) {
        if let (Some(_), Some(rate), Some(speed)) = (port.pci_address(), port.rate, self.told)
            && rate > speed
        {
            log::warn!(
                "port {}: `rate` is {rate} but the link runs at {speed}, so the queue will form in \
                 the NIC, out of the scheduler's reach; lower `rate`, or check the cable",
                port.name
            );
        }
    }
}

/// What the generator is told of `ports`.
pub fn views(ports: &[StartedPort]) -> Vec<PortView> {
    ports.iter().map(|port| PortView { link: port.link, mac: port.mac }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use laneway_config::Config;
    use laneway_qos::LinkClock;
    use laneway_qos::units::assert_near;

    #[test]
    fn a_nic_is_shaped_to_its_top_speed_until_it_tells_one_and_keeps_that_while_down() {
        let port = &Config::parse("ports: [{name: a, device: '03:00.0'}]").unwrap().ports[0];
        let unknown = Speed { told: None, top: None };
        assert!(unknown.shaping(port, false).is_ok() && unknown.shaping(port, true).is_err());
        let mut speed = Speed { told: None, top: "10G".parse().ok() };
        for (up, told, news, rate) in [
            (false, "10M", false, "10Gbit"),
            (true, "1G", true, "1Gbit"),
            (false, "", false, "1Gbit"),
            (true, "1G", false, "1Gbit"),
            (true, "10G", true, "10Gbit"),
        ] {
            assert_eq!(speed.hear(port, LinkState { up, speed: told.parse().ok() }), news);
            let (link, pacing) = speed.shaping(port, up).unwrap();
            assert_eq!((&*link.rate.to_string(), pacing.catch_up), (rate, Nanos::ZERO));
        }
    }

    /// Its lcore polls every 5 us, and stalls for 0.5 ms in each 10 ms.
    #[test]
    fn a_nic_below_line_rate_makes_up_its_stalls_and_one_at_line_rate_does_not() {
        // At line rate each stall is lost, but for the horizon that was released before it.
        for (rate, share) in [("5G", 1.0), ("10G", 0.95 + 0.0005)] {
            let config = format!("ports: [{{name: a, device: '03:00.0', rate: {rate}}}]");
            let speed = Speed { told: "10G".parse().ok(), top: None };
            let (link, pacing) =
                speed.shaping(&Config::parse(&config).unwrap().ports[0], true).unwrap();
            let (mut clock, mut bits) = (LinkClock::new(&link, pacing), 0.0);
            let is_running = |micros: &u64| !(5000..5500).contains(&(micros % 10_000));
            for now in (0..1_000_000).step_by(5).filter(is_running).map(Nanos::from_micros) {
                clock.advance(now, false);
                while clock.next_start(now).is_some() {
                    clock.transmit(1514);
                    bits += 8.0 * 1538.0;
                }
            }
            assert_near(bits, share * link.rate.bits_per_second() as f64, 0.0005);
        }
    }
}
