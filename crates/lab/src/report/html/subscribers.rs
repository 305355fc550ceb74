//! The HTML report's section on subscribers: the tree, and the worst served.

use laneway_qos::text::markup;

use super::table;
use crate::report::{MemberReport, Results, TreeReport};

const WORST_SHOWN: usize = 20;

/// `None` if the port has no subscribers.
pub(super) fn section(results: &Results) -> Option<String> {
    let trees =
        results.runs.iter().filter_map(|run| Some((run, run.port(&results.port)?.tree.as_ref()?)));
    let parts = Vec::from_iter(trees.enumerate().map(|(index, (run, tree))| {
        format!(
            "<details{}><summary>{} at {} \u{d7} the load</summary>{}</details>",
            if index == 0 { " open" } else { "" },
            markup(&run.policy),
            run.load,
            of_run(tree)
        )
    }));
    (!parts.is_empty()).then(|| {
        format!(
            "<h2>Subscribers</h2><p>Rates are in bits a second on the wire.</p>{}",
            parts.concat()
        )
    })
}

fn of_run(tree: &TreeReport) -> String {
    let head = |first: &[&str]| {
        let titles = first
            .iter()
            .chain(&MemberReport::COLUMNS)
            .map(|title| format!("<th scope=col>{title}</th>"));
        format!("<tr>{}</tr>", String::from_iter(titles))
    };
    let figures = |member: &MemberReport| {
        String::from_iter(member.cells().map(|cell| format!("<td>{cell}</td>")))
    };
    let nodes = tree.outline().into_iter().map(|(depth, node)| {
        let used = node
            .max_bps
            .map(|max| format!("<meter value={:.3}></meter>", node.rate_bps / max as f64));
        let indent = "&emsp;".repeat(depth);
        format!(
            "<th scope=row>{indent}{}</th><td>{}</td>{}",
            markup(&node.name),
            used.unwrap_or_default(),
            figures(node)
        )
    });
    let worst = tree.worst_served(WORST_SHOWN).into_iter().map(|own| {
        let parent = markup(own.parent.as_deref().unwrap_or("-"));
        format!(
            "<th scope=row>{}</th><th scope=row>{parent}</th>{}",
            markup(&own.title()),
            figures(own)
        )
    });
    let nodes =
        (!tree.nodes.is_empty()).then(|| table("numbers", &head(&["node", "share of max"]), nodes));
    format!(
        "{}<p>The worst served of the {} that had traffic, by loss and then by delay:</p>{}",
        nodes.unwrap_or_default(),
        tree.subscribers.len(),
        table("numbers", &head(&["subscriber", "parent"]), worst)
    )
}
