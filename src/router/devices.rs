//! Bringing the configured ports up, each with a pool on its own NUMA node.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use laneway_config::{Config, Device};
use laneway_lab::report::NicDrops;
use laneway_packet::Mac;
use laneway_qos::units::{BitRate, Bytes};

use super::driver::Driver;
use super::started_port::{Speed, StartedPort};
use super::tuning::DeviceTuning;
use super::{Error, Result};
use crate::datapath::SharedPort;
use crate::doctor;
use crate::dpdk::{self, DeviceInfo, Eal, Offloads, Pool, PortSetup, Queues};
use crate::host::Host;
use crate::resources::buffers::{self, PortBuffers};
use crate::resources::placement::{self, Placement, QueueLimits};

/// 10GBASE-T can take most of this to negotiate.
const LINK_WAIT: Duration = Duration::from_secs(15);

/// The started ports, with their queues and their buffer pools.
pub struct Devices {
    pub ports: Vec<StartedPort>,
    pub queues: Vec<Queues>,
    pub pools: Vec<Pool>,
    /// The packets for which the pools have room in the schedulers.
    pub queue_room: usize,
}

pub fn start(eal: Eal, config: &Config, cpus: &[usize], stop: &AtomicBool) -> Result<Devices> {
    let devargs = |port: &laneway_config::Port| {
        Ok(port.require_device()?.devargs().to_owned() + &jumbo_arguments(port))
    };
    let devargs: Vec<String> = config.ports.iter().map(devargs).collect::<Result<_>>()?;
    let devices = dpdk::Device::open_all(eal, &devargs)
        .map_err(|(index, error)| not_opened(&config.ports[index], &error))?;

    let info = |(device, port): (&dpdk::Device, &laneway_config::Port)| {
        let info = device.info().map_err(|error| at_port(port, error))?;
        Ok(DeviceInfo { node: info.node.filter(|_| port.pci_address().is_some()), ..info })
    };
    let infos: Vec<_> = devices.iter().zip(&config.ports).map(info).collect::<Result<_>>()?;
    let limits = Vec::from_iter(
        config.ports.iter().zip(&infos).map(|(port, info)| queue_limits(port, info)),
    );
    let mut loads = Vec::new();
    for (index, mut placement) in placement::place(config, cpus, &limits).into_iter().enumerate() {
        let (port, info) = (&config.ports[index], &infos[index]);
        check_fit(port, info, &placement)?;
        if has_paired_queues(info) && !placement.rx.is_empty() {
            let pairs = placement.rx.len().max(placement.tx.len());
            placement.rx = placement.rx.iter().copied().cycle().take(pairs).collect();
        }
        let (rx, tx) = buffers::descriptors(port);
        let descriptors =
            devices[index].fit_descriptors(rx, tx).map_err(|error| at_port(port, error))?;
        loads.push(PortBuffers::new(config, port, placement, descriptors, info.top_speed));
    }

    // A port with no node of its own shares the first NIC's pool.
    let first_node = infos.iter().find_map(|info| info.node);
    let one_pool = infos.iter().all(|info| info.node.or(first_node) == first_node);
    let (mut pools, mut started) = (BTreeMap::new(), Vec::new());
    for (index, device) in devices.into_iter().enumerate() {
        let (port, info, load) = (&config.ports[index], &infos[index], &loads[index]);
        let node = info.node.or(first_node);
        let pool = match pools.entry(node) {
            Entry::Occupied(pool) => *pool.get(),
            Entry::Vacant(slot) => *slot.insert(make_pool(eal, config, &loads, node, port)?),
        };
        // The generator writes into one loop of its ring port, and reads what the router sends
        // from a second.
        let extra = u16::from(port.device == Some(Device::Traffic));
        let least_tx = if has_paired_queues(info) { load.placement.rx_queues() } else { 1 };
        let driver = Driver::new(port, info, &Host::this());
        let setup = PortSetup {
            pool,
            rx_queues: load.placement.rx_queues() as u16 + extra,
            tx_queues: load.placement.tx.len().max(least_tx) as u16 + extra,
            rx_descriptors: load.rx_descriptors,
            tx_descriptors: load.tx_descriptors,
            mtu: (port.mtu + port.tag_bytes).min(info.max_mtu).max(info.min_mtu),
            offloads: offloads(config, info.offloads, load.placement.rx_queues(), one_pool),
            quirks: driver.quirks(),
            mac: port.device_mac(info.mac),
        };
        let (mut handle, queues) = device.start(&setup).map_err(|error| at_port(port, error))?;
        let mut tuning = DeviceTuning::new(driver);
        tuning.warn_of_foreign_mac(port, info.mac);
        tuning.apply(port, &mut handle);
        if port.pci_address().is_some() {
            log::info!("port {}: {}", port.name, describe(&setup, node));
        }
        started.push((handle, queues, pool, tuning));
    }

    // Only now, so that the links negotiate side by side.
    let deadline = Instant::now() + LINK_WAIT;
    let mut devices = Devices {
        ports: Vec::new(),
        queues: Vec::new(),
        pools: pools.into_values().collect(),
        queue_room: buffers::queue_room(config, &loads),
    };
    for (index, (mut handle, queues, pool, tuning)) in started.into_iter().enumerate() {
        let (port, info, load) = (&config.ports[index], &infos[index], &loads[index]);
        let waits = port.rate.is_none() && port.pci_address().is_some();
        while waits
            && !handle.link().up
            && Instant::now() < deadline
            && !stop.load(Ordering::Relaxed)
        {
            std::thread::sleep(Duration::from_millis(50));
        }
        let (state, mut speed) = (handle.link(), Speed { told: None, top: info.top_speed });
        speed.hear(port, state);
        speed.warn_if_outrun(port);
        let (link, pacing) = speed.shaping(port, state.up)?;
        if config.capacity(port, &link)? > load.waiting {
            let problem =
                format!("the link is faster than its driver said; add `rate: {}`", link.rate);
            return Err(port.place.error(problem).into());
        }
        let placement = load.placement.clone();
        // `gen` leaves all the shaping to the device under test.
        let rate = match link.rate {
            BitRate::FASTEST => "not shaped".to_owned(),
            rate => format!("at {rate}"),
        };
        log::info!(
            "port {}: {} {rate}, {}; {placement}{}",
            port.name,
            info.driver,
            config.policy(port).scheduler(),
            if state.up { "" } else { "; the link is down" }
        );
        // A bond has none until it has started.
        let own = Mac::new(handle.mac().map_err(|error| at_port(port, error))?);
        let shared = Arc::<SharedPort>::default();
        shared.up.store(state.up, Ordering::Relaxed);
        let losses = NicDrops::default();
        devices.ports.push(StartedPort {
            handle,
            pool,
            mac: port.mac.unwrap_or(if port.faces_host() { Mac::new(info.mac) } else { own }),
            shared,
            link,
            pacing,
            placement,
            speed,
            losses,
            tuning,
            reset_tried: None,
        });
        devices.queues.push(queues);
    }
    Ok(devices)
}

fn queue_limits(port: &laneway_config::Port, info: &DeviceInfo) -> QueueLimits {
    let expected = QueueLimits::expected(port);
    let rx = if info.offloads.rss { info.max_rx_queues.into() } else { 1 };
    QueueLimits { rx: expected.rx.min(rx), tx: expected.tx.min(info.max_tx_queues.into()) }
}

/// Whether each TX queue comes with an RX queue. virtio's host delivers to every pair that is in
/// use, so none may go unpolled, and the tap driver refuses unequal numbers.
fn has_paired_queues(info: &DeviceInfo) -> bool {
    ["virtio", "net_tap"].iter().any(|name| info.driver.contains(name))
}

/// Those that the device has, and that are of use and safe here.
fn offloads(config: &Config, offered: Offloads, rx_queues: usize, one_pool: bool) -> Offloads {
    // With this, mlx5 attaches buffers of its own to the mbufs.
    let attaches = |device: &Device| device.arguments("mprq_en").any(|value| value != "0");
    let plain = !config.ports.iter().flat_map(|port| &port.device).any(attaches);
    Offloads {
        rss: offered.rss && rx_queues > 1,
        fast_free: offered.fast_free && one_pool && plain,
    }
}

fn describe(setup: &PortSetup, node: Option<u32>) -> String {
    let node = node.map(|node| format!(", buffers on NUMA node {node}")).unwrap_or_default();
    let rss = if setup.offloads.rss { ", RSS" } else { "" };
    let fast_free = if setup.offloads.fast_free { ", fast free" } else { "" };
    format!(
        "{} RX and {} TX descriptors{node}{rss}{fast_free}; {} RX and {} TX queues",
        setup.rx_descriptors, setup.tx_descriptors, setup.rx_queues, setup.tx_queues
    )
}

/// af_packet's ring has frames of 2048 bytes unless told otherwise.
fn jumbo_arguments(port: &laneway_config::Port) -> String {
    let untold =
        |device: &Device| device.is_af_packet() && !device.has("framesz") && !device.has("blocksz");
    match buffers::af_packet_frame(port) {
        size if size > 2048 && port.device.as_ref().is_some_and(untold) => {
            format!(",framesz={size},blocksz={size}")
        }
        _ => String::new(),
    }
}

fn at_port(port: &laneway_config::Port, error: dpdk::Error) -> Error {
    Error::Host(format!("port `{}`: {}", port.name, Error::from(error)))
}

fn not_opened(port: &laneway_config::Port, error: &dpdk::Error) -> Error {
    let cure = match port.pci_address() {
        Some(_) => {
            "check that no other program has it, and that DPDK's driver for it is installed \
             (on Debian, `librte-meta-net`)"
        }
        None => "check the driver's name and arguments, and that its package is installed",
    };
    Error::Host(format!("port `{}`: {error}; {cure}", port.name))
}

fn check_fit(port: &laneway_config::Port, info: &DeviceInfo, placement: &Placement) -> Result<()> {
    let problem = if placement.rx.len() > info.max_rx_queues.into() {
        format!("the device has {} RX queues; list no more in `rx_lcores`", info.max_rx_queues)
    } else if port.mtu > info.max_mtu {
        format!("the device's largest MTU is {}; lower `mtu`", info.max_mtu)
    } else {
        return Ok(());
    };
    Err(port.place.error(problem).into())
}

fn make_pool(
    eal: Eal,
    config: &Config,
    loads: &[PortBuffers],
    node: Option<u32>,
    port: &laneway_config::Port,
) -> Result<Pool> {
    let setup = buffers::pool(config, loads, node);
    Pool::new(eal, &setup).map_err(|error| {
        if !error.is_out_of_memory() || port.pci_address().is_none() {
            return error.into();
        }
        // A NIC that is faster than was assumed can have longer queues than the doctor allowed for.
        let needed = setup.memory(true);
        let place = node.map_or("the machine".to_owned(), |node| format!("NUMA node {node}"));
        let command = doctor::reserve_hugepages(&Host::this(), node, Bytes(needed.0 * 5 / 4));
        Error::Host(format!(
            "port `{}`: {place} lacks the {} MiB for its buffers; lower the queue limits, or reserve more hugepages{}",
            port.name,
            needed.mebibytes(),
            command.map(|command| format!(":\n    {command}")).unwrap_or_default()
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offload_is_used_only_if_it_is_offered_and_its_contract_holds() {
        let all = Offloads { rss: true, fast_free: true };
        for (device, offered, rx_queues, one_pool, expected) in [
            ("03:00.0", all, 2, true, (true, true)),
            ("03:00.0", Offloads::default(), 2, true, (false, false)),
            ("03:00.0", all, 1, false, (false, false)),
            ("03:00.0,mprq_en=1", all, 2, true, (true, false)),
        ] {
            let config =
                Config::parse(&format!("ports: [{{name: a, device: '{device}'}}]")).unwrap();
            let Offloads { rss, fast_free } = offloads(&config, offered, rx_queues, one_pool);
            assert_eq!((rss, fast_free), expected, "{device}");
        }
    }
}
