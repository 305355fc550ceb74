//! Finding the rules that can never match.

use super::rule::{Ranges, Rule, Space};

/// The work that is spent on one rule. Past it, the rule is taken to match something.
const MOST_STEPS: usize = 200_000;

/// A warning, with its cure, for each rule that no packet can reach.
pub fn never_matching(rules: &[Rule]) -> Vec<String> {
    let spaces = [false, true].map(|v6| Vec::from_iter(rules.iter().map(|rule| rule.space(v6))));
    let is_possible = |space: &Space| space.iter().all(|ranges| !ranges.is_empty());
    let judge = |(index, rule): (usize, &Rule)| {
        let mut hiding = Vec::new();
        for spaces in spaces.iter().filter(|spaces| is_possible(&spaces[index])) {
            let own = &spaces[index];
            // Addresses first, since they differ most often.
            let meets = |earlier: &usize| {
                own.iter().zip(&spaces[*earlier]).rev().all(|(a, b)| overlap(a, b))
            };
            let overlapping = Vec::from_iter((0..index).filter(meets));
            let others = Vec::from_iter(overlapping.iter().map(|&earlier| &spaces[earlier][..]));
            let mut steps = MOST_STEPS;
            if !is_covered(own, &others, &mut steps) {
                return None;
            }
            let whole =
                overlapping.iter().find(|&&earlier| holds_all(&spaces[earlier], own)).copied();
            hiding.extend(whole.map_or(overlapping, |whole| vec![whole]));
        }
        hiding.sort_unstable();
        hiding.dedup();
        let names = Vec::from_iter(
            hiding.iter().take(3).map(|&earlier| format!("`{}`", rules[earlier].name)),
        );
        let cause = match hiding.len() {
            0 if rule.space(false)[2].is_empty() => {
                "its protocol has no ports; remove them".to_owned()
            }
            0 => "its source and its destination are of different IP versions; use one".to_owned(),
            count => format!(
                "all its packets match {}{} first; move it up, or remove it",
                names.join(" or "),
                if count > names.len() { " or another rule" } else { "" }
            ),
        };
        Some(
            rule.place.error(format!("`{}` can never match, since {cause}", rule.name)).to_string(),
        )
    };
    rules.iter().enumerate().filter_map(judge).collect()
}

/// The range that holds `value`, or else the next one.
fn range_from(ranges: &Ranges, value: u128) -> Option<(u128, u128)> {
    ranges.get(ranges.partition_point(|range| range.1 < value)).copied()
}

fn overlap(some: &Ranges, other: &Ranges) -> bool {
    some.iter().any(|&(first, last)| range_from(other, first).is_some_and(|range| range.0 <= last))
}

fn holds_all(outer: &[Ranges], inner: &[Ranges]) -> bool {
    let holds = |ranges, &(first, last): &(u128, u128)| {
        range_from(ranges, first).is_some_and(|range| range.0 <= first && last <= range.1)
    };
    outer.iter().zip(inner).all(|(outer, inner)| inner.iter().all(|range| holds(outer, range)))
}

/// Whether `others` between them match all that `own` does. The first field is cut wherever one of
/// them begins or ends, and each piece must then be covered in the other fields.
fn is_covered(own: &[Ranges], others: &[&[Ranges]], steps: &mut usize) -> bool {
    if others.iter().any(|other| holds_all(other, own)) {
        return true;
    }
    let Some((field, rest)) = own.split_first().filter(|_| others.len() > 1) else { return false };
    for &(mut start, last) in field {
        loop {
            let Some(left) = steps.checked_sub(others.len()) else { return false };
            *steps = left;
            let (mut end, mut holding) = (last, Vec::new());
            for other in others {
                match range_from(&other[0], start) {
                    Some((first, _)) if first > start => end = end.min(first - 1),
                    Some((_, until)) => {
                        end = end.min(until);
                        holding.push(&other[1..]);
                    }
                    None => {}
                }
            }
            if !is_covered(rest, &holding, steps) {
                return false;
            } else if end == last {
                break;
            }
            start = end + 1;
        }
    }
    true
}
