//! FSB's overflow, by Chang and Lee's diffusion approximation (eq. 1 to 12).

use laneway_qos::schedulers::fsb::Fsb;
use laneway_qos::settings;

use super::accuracy::Accuracy;
use super::workload::ClassLoad;
use super::{Prediction, Workload};

pub(super) fn analyse(
    workload: &Workload,
    fsb: &Fsb,
    out: &mut Prediction,
) -> settings::Result<()> {
    out.analysis = "Chang and Lee's diffusion approximation".to_owned();
    out.accuracy = Accuracy::unbounded(
        "where the assumptions held, a class's overflow was 1/20 to 10 times the simulated one, \
         and the loss in all was within 25%; rarer events may be further out",
    );
    let (thresholds, delays, total) =
        (fsb.thresholds(&workload.link)?, fsb.nominal_delays(&workload.link)?, workload.total());
    out.broken_if(
        workload.bursty,
        "gaps between arrivals are independent, but some traffic comes in bursts",
    );
    out.broken_if(
        !workload.has_one_mean_size(),
        "all classes have one distribution of sizes, but these differ",
    );
    out.broken_if(
        total.load < 0.9,
        "lower buffers always have a packet to promote, but the load is below 0.9",
    );
    out.broken_if(fsb.flows.is_some(), "the DSCP decides the class, but `flows` does");

    let service = workload.mean_service();
    let size_variability = total
        .service()
        .map_or(0.0, |mean| (total.second_moment / total.rate() / (mean * mean) - 1.0).max(0.0));
    let mut above = ClassLoad::default();
    for (index, class) in out.classes.iter_mut().enumerate() {
        above = above.plus(&workload.classes[index]);
        let eta = fsb.eta.get(index).map_or(0.0, |eta| eta.as_f64());
        // Eq. 7, with its last mean squared so that the units agree.
        let gap_variability =
            above.variability / above.rate().max(f64::MIN_POSITIVE) + eta * (1.0 + eta);
        let load = above.rate() * service * (1.0 + eta);
        class.overflow_probability =
            Some(overflow(load, load * gap_variability + size_variability, thresholds[index]));
        (class.threshold, class.nominal_delay_ns) =
            (Some(thresholds[index]), Some(delays[index].0));
    }
    out.loss = out.classes.last().and_then(|class| class.overflow_probability);
    out.throughput = out.loss.map(|loss| total.load * (1.0 - loss));
    out.notes.extend(
        [
            "a nominal delay is no worst case, but for the first class's frames that fit the MTU and do not overflow",
            "a class may be late far more often than it overflows; `sim` counts both",
            "the last overflow is the loss of all classes together; the lowest bear most of it",
        ]
        .map(str::to_owned),
    );
    Ok(())
}

/// Eq. 1, arranged so that it passes smoothly through a load of 1. `noise` is eq. 3's denominator.
fn overflow(load: f64, noise: f64, threshold: u32) -> f64 {
    let (slack, reach) = (1.0 - load, 2.0 * f64::from(threshold - 1) / noise.max(1e-200));
    let growth = if slack.abs() < 1e-12 { reach } else { (reach * slack).exp_m1() / slack };
    load / (growth + 1.0 + load)
}
