//! The hybrid's feasibility, delay gaps and advertisement: Sousa, Carvalho and Freitas, section 2.

mod waits;

use laneway_config::Config;
use laneway_qos::Policy;
use laneway_qos::schedulers::hybrid::Hybrid;

use super::accuracy::Accuracy;
use super::classic::{NO_STEADY_STATE, UNLIMITED};
use super::hybrid_analysis::{Advertisement, Condition, Gap, HybridAnalysis};
use super::workload::ClassLoad;
use super::{AnalysisResult, Prediction, Workload};

/// With more classes than this, only the sets of the most urgent ones are tried.
const MOST_FOR_ALL_SUBSETS: usize = 16;
/// No mean wait that is given was further than this from simulation.
const WAIT_ERROR: f64 = 0.1;

pub(super) fn analyse(
    config: &Config,
    workload: &Workload,
    hybrid: &Hybrid,
    out: &mut Prediction,
) -> AnalysisResult {
    out.assuming_poisson(workload, "Sousa, Carvalho and Freitas's conservation law and delay gaps");
    let upper = Vec::from_iter(hybrid.upper_time.iter().map(|time| time.0 as f64));
    let congestion = Vec::from_iter(hybrid.congestion.iter().map(|c| c.as_f64()));
    let total = workload.total();
    out.fifo_delay_ns = total.fifo_wait();
    match out.fifo_delay_ns {
        Some(fifo) => set_waits(workload, hybrid, fifo, out),
        None => {
            out.broken_if(true, UNLIMITED);
            out.note_overload(NO_STEADY_STATE);
        }
    }
    if upper.len() > 1 {
        out.notes.push(
            "a gap holds only while both classes are overdue, and not for their means".to_owned(),
        );
    }

    let gap = |j: usize| Gap {
        higher: config.classes[j - 1].name.clone(),
        lower: config.classes[j].name.clone(),
        mode: match (upper[j] - upper[j - 1], congestion[j - 1] - congestion[j]) {
            (0.0, c) if c > 0.0 => Some("I"),
            (u, c) if u > 0.0 && c > 0.0 => Some("II"),
            (u, 0.0) if u > 0.0 => Some("III"),
            _ => None,
        },
        upper_time_ns: upper[j] - upper[j - 1],
        excess_factor: congestion[j - 1] / congestion[j] - 1.0,
    };
    let tightest = tightest(config, workload, &upper);
    out.hybrid = Some(HybridAnalysis {
        feasible: tightest.is_none(),
        tightest,
        md1_delay_ns: out
            .fifo_delay_ns
            .map(|_| total.load * workload.mean_service() / 2.0 / (1.0 - total.load)),
        gaps: (1..upper.len()).map(gap).collect(),
        advertisements: advertisements(config),
    });
    Ok(())
}

/// Gives a class its mean wait only where that is within [`WAIT_ERROR`].
fn set_waits(workload: &Workload, hybrid: &Hybrid, fifo: f64, out: &mut Prediction) {
    let busy = Vec::from_iter((0..out.classes.len()).filter(|&c| workload.classes[c].load > 0.0));
    let loaded = Vec::from_iter(busy.iter().map(|&class| waits::LoadedClass {
        load: workload.classes[class].load,
        upper: hybrid.upper_time[class].0 as f64,
        congestion: hybrid.congestion[class].as_f64(),
    }));
    let waits = waits::estimate(&loaded, fifo);
    let mean = |class: usize| waits[busy.partition_point(|&other| other < class)].mean;
    out.broken_if(!workload.has_room(&hybrid.buffer, mean), UNLIMITED);
    if !out.assumptions_broken.is_empty() {
        let note =
            "with an assumption broken, no class's mean wait can be told; `laneway sim` gives them";
        return out.notes.push(note.to_owned());
    }
    for (&class, wait) in busy.iter().zip(&waits) {
        match wait.trusted {
            true => out.set_wait(workload, class, wait.mean),
            false => out.notes.push(format!(
                "the mean wait of `{}` cannot be told to within {:.0}%; `laneway sim` gives it",
                out.classes[class].name,
                WAIT_ERROR * 100.0
            )),
        }
    }
    // With U = 0 there is only Kleinrock's rule.
    if loaded.iter().any(|class| class.upper > 0.0) {
        let statement = format!(
            "the classes' mean waits are approximate, and were within {:.0}% of simulation",
            WAIT_ERROR * 100.0
        );
        out.accuracy = Accuracy::within(WAIT_ERROR, statement);
    }
}

/// Eq. 6 and 7. Both weigh by load, which for the paper's one distribution of sizes is by rate.
fn tightest(config: &Config, workload: &Workload, upper: &[f64]) -> Option<Condition> {
    let mut busy =
        Vec::from_iter((0..upper.len()).filter(|&class| workload.classes[class].load > 0.0));
    busy.sort_by(|&a, &b| upper[a].total_cmp(&upper[b]));
    let sets: Vec<Vec<usize>> = match busy.len() {
        count @ ..=MOST_FOR_ALL_SUBSETS => (1..1u32 << count)
            .map(|bits| (0..count).filter(|i| bits >> i & 1 == 1).map(|i| busy[i]).collect())
            .collect(),
        count => (1..=count).map(|length| busy[..length].to_vec()).collect(),
    };
    let measure = |set: &[usize]| {
        let together =
            set.iter().fold(ClassLoad::default(), |sum, &class| sum.plus(&workload.classes[class]));
        (
            set.iter().map(|&class| workload.classes[class].load * upper[class]).sum::<f64>()
                / together.load,
            together.fifo_wait(),
        )
    };
    let met = |set: &[usize]| match measure(set) {
        (asked, Some(least)) => asked / least,
        (_, None) => -1.0,
    };
    let worst =
        sets.into_iter().min_by(|a, b| met(a).total_cmp(&met(b))).filter(|set| met(set) < 1.0)?;
    let (asked_ns, least_ns) = measure(&worst);
    Some(Condition {
        classes: worst.iter().map(|&class| config.classes[class].name.clone()).collect(),
        asked_ns,
        least_ns,
    })
}

/// For each path of several ports that are all hybrids.
fn advertisements(config: &Config) -> Vec<Advertisement> {
    let mut paths = Vec::from_iter(
        config.traffic.iter().map(|entry| &entry.path).filter(|path| path.len() > 1),
    );
    paths.sort();
    paths.dedup();
    let advertise = |path: &Vec<usize>| {
        let hybrid = |&port: &usize| {
            if let Policy::Hybrid(hybrid) = config.policy(&config.ports[port]) {
                Some(hybrid)
            } else {
                None
            }
        };
        let nodes: Vec<Hybrid> = path.iter().map(hybrid).collect::<Option<_>>()?;
        let classes = 0..config.classes.len();
        Some(Advertisement {
            ports: path.iter().map(|&port| config.ports[port].name.clone()).collect(),
            upper_time_ns: classes
                .clone()
                .map(|c| {
                    nodes.iter().fold(0u64, |sum, node| sum.saturating_add(node.upper_time[c].0))
                })
                .collect(),
            congestion: classes
                .map(|c| nodes.iter().map(|node| node.congestion[c].as_f64()).fold(0.0, f64::max))
                .collect(),
        })
    };
    paths.into_iter().filter_map(advertise).collect()
}
