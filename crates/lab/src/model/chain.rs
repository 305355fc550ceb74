//! The steady state of a continuous-time Markov chain that counts packets.

use std::hash::Hash;

use foldhash::HashMap;
use laneway_qos::markov::BandMatrix;

pub(super) const MOST_STATES: f64 = 1e6;
/// Transitions visited before giving up: some twenty seconds' worth.
const MOST_WORK: usize = 8_000_000_000;
/// Balancing can overshoot, and swing for ever. After this many sweeps it goes only half way.
const UNDAMPED_SWEEPS: usize = 50;
const TOLERANCE: f64 = 1e-9;
/// Chances are kept above this, so that nothing underflows.
const NEGLIGIBLE: f64 = 1e-140;

pub(super) fn too_large(states: f64) -> String {
    let size =
        if states < 1e9 { format!("{states:.0}") } else { format!("{:.1e}", states.min(f64::MAX)) };
    format!(
        "its chain has up to {size} states, too many to solve; use `laneway sim`, or smaller limits"
    )
}

/// Each state with its chance. `moves` gives a state's transitions, each of which must change its
/// number of `packets` by one; `empty` has none.
pub(super) fn steady_state<S: Clone + Eq + Hash>(
    empty: S,
    packets: impl Fn(&S) -> usize,
    moves: impl Fn(&S, &mut dyn FnMut(S, f64)),
) -> Result<Vec<(S, f64)>, String> {
    let (mut states, mut index) = (vec![empty.clone()], HashMap::from_iter([(empty, 0u32)]));
    // For each state: where it is reached from, and the rates of gaining and of losing a packet.
    let (mut sources, mut rates) = (vec![Vec::<(u32, f64)>::new()], Vec::<[f64; 2]>::new());
    while let Some(state) = states.get(rates.len()).cloned() {
        let mut own = [0.0; 2];
        moves(&state, &mut |next, rate| {
            if rate > 0.0 {
                own[usize::from(packets(&next) < packets(&state))] += rate;
                let to = *index.entry(next).or_insert_with_key(|next| {
                    states.push(next.clone());
                    sources.push(Vec::new());
                    states.len() as u32 - 1
                });
                sources[to as usize].push((rates.len() as u32, rate));
            }
        });
        rates.push(own);
    }
    if states.len() == 1 {
        return Ok(vec![(states.remove(0), 1.0)]);
    }
    let levels = Vec::from_iter(states.iter().map(packets));
    let mut order = Vec::from_iter(0..states.len());
    order.sort_by_key(|&state| levels[state]);

    let mut places = vec![0; states.len()];
    order.iter().enumerate().for_each(|(place, &state)| places[state] = place);
    let edges = || {
        let into = sources.iter().zip(&places);
        into.flat_map(|(sources, &to)| sources.iter().map(move |&(from, rate)| (from, to, rate)))
            .map(|(from, to, rate)| (places[from as usize], to, rate))
    };
    let reach = edges().map(|(from, to, _)| from.abs_diff(to)).max().unwrap_or(0);

    // Sweeps are mostly far quicker, but hardly move the queue of a class that is starved.
    let direct = BandMatrix::work(states.len(), reach).filter(|&work| work <= MOST_WORK);
    let work = direct.map_or(MOST_WORK, |work| work / 4);
    let eliminate = || {
        let mut band = BandMatrix::new(states.len(), reach);
        edges().for_each(|(from, to, rate)| band.add(from, to, rate));
        let chances = band.solve()?;
        Some(places.iter().map(|&place| chances[place].max(NEGLIGIBLE)).collect())
    };
    let sweeps = work / (2 * edges().count() + 4 * states.len());
    let chances = sweep(&sources, &rates, &levels, &order, sweeps)
        .or_else(|| direct.and_then(|_| eliminate()))
        .ok_or_else(|| {
            format!(
                "its chain of {} states does not settle in time; use `laneway sim`",
                states.len()
            )
        })?;
    let total: f64 = chances.iter().sum();
    Ok(states.into_iter().zip(chances.iter().map(|chance| chance / total)).collect())
}

/// Chances in proportion, if they settle within `most` sweeps.
fn sweep(
    sources: &[Vec<(u32, f64)>],
    rates: &[[f64; 2]],
    levels: &[usize],
    order: &[usize],
    most: usize,
) -> Option<Vec<f64>> {
    let mut chances = vec![1.0; order.len()];
    for sweeps in 0..most {
        let unbalanced = (sweeps >= UNDAMPED_SWEEPS).then(|| chances.clone());
        balance_levels(&mut chances, levels, rates);
        chances
            .iter_mut()
            .zip(unbalanced.iter().flatten())
            .for_each(|(new, old)| *new = (*new * old).sqrt());
        let (before, earlier): (_, f64) = (chances.clone(), chances.iter().sum());
        // Gauss-Seidel, up the levels and down again.
        for &state in order.iter().chain(order.iter().rev()) {
            let inflow: f64 =
                sources[state].iter().map(|&(from, rate)| chances[from as usize] * rate).sum();
            chances[state] = (inflow / (rates[state][0] + rates[state][1])).max(NEGLIGIBLE);
        }
        let total: f64 = chances.iter().sum();
        let settled = |(now, before): (&f64, &f64)| {
            (now / total - before / earlier).abs() <= TOLERANCE * (before / earlier + 1e-20)
        };
        if chances.iter().zip(&before).all(settled) {
            return Some(chances);
        }
    }
    None
}

/// Gives each number of packets the chance that balances it with its neighbours, keeping the
/// proportions within it. Sweeps alone would take the square of the longest queue to do that.
fn balance_levels(chances: &mut [f64], levels: &[usize], rates: &[[f64; 2]]) {
    let mut sums = vec![[0.0; 3]; levels.iter().max().map_or(0, |top| top + 1)];
    for ((chance, &level), [up, down]) in chances.iter().zip(levels).zip(rates) {
        let [mass, rising, falling] = &mut sums[level];
        (*mass, *rising, *falling) =
            (*mass + chance, *rising + chance * up, *falling + chance * down);
    }
    let mut logs = vec![0.0];
    for pair in sums.windows(2) {
        logs.push(
            logs[logs.len() - 1] + (pair[0][1] / pair[0][0]).ln() - (pair[1][2] / pair[1][0]).ln(),
        );
    }
    let total = logs.iter().copied().fold(f64::NEG_INFINITY, add_logs);
    let scales =
        Vec::from_iter(logs.iter().zip(&sums).map(|(log, sums)| (log - total).exp() / sums[0]));
    chances
        .iter_mut()
        .zip(levels)
        .for_each(|(chance, &level)| *chance = (*chance * scales[level]).max(NEGLIGIBLE));
}

/// The logarithm of a sum. Chances in a large buffer span more than a float's range.
pub(super) fn add_logs(a: f64, b: f64) -> f64 {
    let (high, low) = if a > b { (a, b) } else { (b, a) };
    if low == f64::NEG_INFINITY { high } else { high + (low - high).exp().ln_1p() }
}
