//! Bergida and Shavitt's section II-B: every state as a linear function of those with no high packet.
//!
//! It subtracts nearly equal numbers, and soon loses every digit. So it is checked.

use super::two_groups::TwoGroups;

const LARGEST: usize = 200;
const TOLERANCE: f64 = 1e-5;

/// The recurrence's mean number of high packets waiting, if it is near the `exact` one.
pub(super) fn checked(groups: &TwoGroups, exact: f64) -> Result<f64, String> {
    let size = groups.high.len() - 1;
    let found = if size <= LARGEST { solve(groups) } else { f64::NAN };
    if (found - exact).abs() <= TOLERANCE * exact {
        return Ok(found);
    }
    Err(format!(
        "with a buffer of {size} the recurrence loses too many digits to be trusted; use --method exact"
    ))
}

fn solve(TwoGroups { high, low }: &TwoGroups) -> f64 {
    let size = high.len() - 1;
    let unit = |index: usize| Vec::from_iter((0..=size).map(|i| f64::from(i == index)));
    // `rows[h][l]` holds the coefficients of the state with h high and l low packets.
    let mut rows: Vec<Vec<Vec<f64>>> = vec![(0..=size).map(unit).collect()];
    // What must flow into a state from the one with one more high packet, for it to balance.
    let lacking = |rows: &[Vec<Vec<f64>>], h: usize, l: usize| {
        let total = h + l;
        let each = |i: usize| {
            (high[total] + low[total] + f64::from(total > 0)) * rows[h][l][i]
                - if h > 0 {
                    high[total - 1] * rows[h - 1][l][i]
                } else {
                    rows[0].get(l + 1).map_or(0.0, |next| next[i])
                }
                - if l > 0 { low[total - 1] * rows[h][l - 1][i] } else { 0.0 }
        };
        Vec::from_iter((0..=size).map(each))
    };
    for h in 0..size {
        rows.push((0..size - h).map(|l| lacking(&rows, h, l)).collect());
    }
    // Nothing lies beyond a full buffer (eq. 12), and the chances add up to 1.
    let weighted = |weight: fn(usize) -> f64| {
        let states = || {
            rows.iter()
                .enumerate()
                .flat_map(|(h, row)| row.iter().map(move |state| (weight(h), state)))
        };
        Vec::from_iter(
            (0..=size).map(|i| states().map(|(weight, state)| weight * state[i]).sum::<f64>()),
        )
    };
    let mut system: Vec<Vec<f64>> =
        (0..size).map(|h| [lacking(&rows, h, size - h), vec![0.0]].concat()).collect();
    system.push([weighted(|_| 1.0), vec![1.0]].concat());
    eliminate(system).iter().zip(weighted(|h| h as f64)).map(|(x, highs)| x * highs).sum()
}

/// Gauss-Jordan elimination with partial pivoting, on rows that end with their right-hand sides.
fn eliminate(mut rows: Vec<Vec<f64>>) -> Vec<f64> {
    for column in 0..rows.len() {
        let best = (column..rows.len())
            .max_by(|&a, &b| rows[a][column].abs().total_cmp(&rows[b][column].abs()));
        rows.swap(column, best.unwrap_or(column));
        let pivot = Vec::from_iter(rows[column].iter().map(|value| value / rows[column][column]));
        for row in &mut rows {
            let factor = row[column];
            row.iter_mut().zip(&pivot).for_each(|(value, pivot)| *value -= factor * pivot);
        }
        rows[column] = pivot;
    }
    rows.iter().filter_map(|row| row.last().copied()).collect()
}
