//! MPP's tickets and shares, and Tan and Tham's Theorem 1.

use laneway_qos::schedulers::mpp::{Mpp, groups};
use laneway_qos::settings::suggest;
use laneway_qos::units::Ratio;

use super::accuracy::Accuracy;
use super::classic::UNLIMITED;
use super::{AnalysisResult, Prediction, Workload};

/// `busy` names the classes that have packets; empty for all.
pub(super) fn analyse(
    workload: &Workload,
    mpp: &Mpp,
    busy: &[String],
    out: &mut Prediction,
) -> AnalysisResult {
    out.analysis = "Tan and Tham's tickets and shares".to_owned();
    let transfers = mpp.transfer.iter().any(|&moved| moved != Ratio::ZERO);
    out.broken_if(transfers, "tickets stay put, but `transfer` moves them upward");
    out.broken_if(
        !workload.has_one_mean_size(),
        "a share of the packets is a share of the link, but mean sizes differ",
    );
    let names = Vec::from_iter(out.classes.iter().map(|class| class.name.clone()));
    if let Some(unknown) = busy.iter().find(|name| !names.contains(name)) {
        return Err(format!(
            "--busy: there is no class `{unknown}`; {}",
            suggest(unknown, names.iter().map(String::as_str))
        ));
    }
    let (tickets, group_of) = (mpp.tickets(), groups(&mpp.probability));
    let busy = Vec::from_iter(
        (0..names.len()).filter(|&class| busy.is_empty() || busy.contains(&names[class])),
    );
    // Only the highest busy group is served.
    let served =
        Vec::from_iter(busy.iter().copied().filter(|&class| group_of[class] == group_of[busy[0]]));
    let in_play: u64 = served.iter().map(|&class| tickets[class]).sum();
    for (index, class) in out.classes.iter_mut().enumerate() {
        (class.group, class.tickets) = (Some(group_of[index]), Some(tickets[index]));
        class.share = Some(if served.contains(&index) {
            tickets[index] as f64 / in_play as f64
        } else {
            0.0
        });
    }

    let pairs = || (1..names.len()).filter(|&j| group_of[j] == group_of[j - 1]);
    let falling = pairs().find(|&j| mpp.probability[j].as_f64() <= mpp.probability[j - 1].as_f64());
    let overtaking = pairs().find(|&j| tickets[j] >= tickets[j - 1]);
    out.ordering_holds = Some(falling.is_none() && overtaking.is_none());
    out.notes.extend(falling.map(|j| {
        format!("Theorem 1 asks that p rise within a group, but it does not at `{}`", names[j])
    }));
    out.notes.extend(overtaking.map(|j| {
        format!("`{}` has as many tickets as `{}` above it, or more; a group's first p must be above 1/2", names[j], names[j - 1])
    }));
    let shares_hold = out.assumptions_broken.is_empty();
    out.fifo_delay_ns = workload.total().fifo_wait();
    if let Some(wait) = out.fifo_delay_ns {
        out.assumptions_broken.extend_from_slice(&workload.not_poisson);
        out.broken_if(!workload.has_room(&mpp.buffer, |_| wait), UNLIMITED);
    }
    out.accuracy = if transfers {
        Accuracy::unbounded("with `transfer`, a share was 0.5 to 6 times the simulated one")
    } else if shares_hold && !out.assumptions_broken.is_empty() {
        Accuracy::unbounded("the shares are exact, but the mean wait rests on a broken assumption")
    } else {
        Accuracy::exact("the shares are exact for as long as just the busy classes have packets")
    };
    Ok(())
}
