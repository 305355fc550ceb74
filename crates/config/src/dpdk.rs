//! Reading the `dpdk` section.

use laneway_qos::settings::{Node, Place, Result};
use laneway_qos::units::{Bytes, Nanos};

/// Linux's `CPU_SETSIZE` less one.
const HIGHEST_CPU: usize = 1023;
const MAX_LCORES: usize = 64;
const DEFAULT_SPARE: u32 = 8192;

/// The `dpdk` section: the CPUs, memory and EAL arguments that DPDK is started with.
#[derive(Clone, Debug, Default)]
pub struct Dpdk {
    pub place: Place,
    /// The CPUs that forward; empty to take the last one.
    pub lcores: Vec<usize>,
    /// `None` for `auto`.
    pub hugepages: Option<bool>,
    pub memory: Option<(Bytes, Place)>,
    pub eal: Vec<String>,
    /// `None` to choose by the devices.
    pub idle_sleep: Option<Nanos>,
    /// For queues that a reload enlarges; `None` for the default.
    pub spare_buffers: Option<u32>,
}

impl Dpdk {
    pub fn spare_buffers(&self) -> usize {
        self.spare_buffers.unwrap_or(DEFAULT_SPARE) as usize
    }

    pub(super) fn read(node: &Node) -> Result<Self> {
        let table =
            node.table(&["lcores", "hugepages", "memory", "eal", "idle_sleep", "spare_buffers"])?;
        let mut lcores = Vec::new();
        for item in table.items("lcores") {
            let cpu = item.parse_in(0..=HIGHEST_CPU)?;
            if lcores.contains(&cpu) {
                return Err(item.error(format!("CPU {cpu} is listed twice; remove one")));
            }
            if lcores.len() == MAX_LCORES {
                return Err(
                    item.error(format!("there may be {MAX_LCORES} lcores at most; list fewer"))
                );
            }
            lcores.push(cpu);
        }
        let hugepages = table.read("hugepages", |node| match node.parse() {
            Ok(switch) => Ok(Some(switch)),
            Err(_) => node.choice(&[("auto", None), ("true", Some(true)), ("false", Some(false))]),
        })?;
        let memory = table.read("memory", |node| match node.parse::<Bytes>()? {
            bytes if bytes.0 < 1 << 20 => {
                Err(node.error("this is in bytes; add a unit, as in 2048MiB"))
            }
            bytes => Ok((bytes, node.place.clone())),
        })?;
        Ok(Self {
            place: table.place_of("lcores").clone(),
            lcores,
            hugepages: hugepages.flatten(),
            memory,
            idle_sleep: table
                .read("idle_sleep", |node| node.parse_in(Nanos::ZERO..=Nanos::from_millis(100)))?,
            spare_buffers: table.read("spare_buffers", |node| node.parse_in(0..=1 << 24))?,
            eal: table.items("eal").iter().map(eal_argument).collect::<Result<_>>()?,
        })
    }

    /// Whether `eal` holds any of these options.
    pub fn passes(&self, options: &[&str]) -> bool {
        self.eal.iter().any(|argument| options.iter().any(|option| is_option(argument, option)))
    }
}

fn is_option(argument: &str, option: &str) -> bool {
    let short = !option.starts_with("--");
    argument.strip_prefix(option).is_some_and(|v| short || v.is_empty() || v.starts_with('='))
}

fn eal_argument(node: &Node) -> Result<String> {
    let argument: String = node.parse()?;
    if ["-l", "-c", "--lcores", "--main-lcore"].iter().any(|option| is_option(&argument, option)) {
        Err(node.error("Laneway places its own threads; list the forwarding CPUs in `dpdk.lcores`"))
    } else if argument.starts_with('-') && argument.contains(' ') {
        Err(node.error(
            "this is passed as one word; make each word an item, as in [--log-level, debug]",
        ))
    } else {
        Ok(argument)
    }
}
