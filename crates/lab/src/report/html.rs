//! Writing a set of results as one self-contained HTML page. It has no script, and fetches nothing.

pub mod figures;
mod subscribers;

use base64::Engine;
use laneway_qos::text::{file_name, markup};
use laneway_qos::units::BitRate;

use super::results::Mode;
use super::table::share;
use super::{Results, Run, duration, percent, verdict};
use crate::verdict::Finding;
use figures::Figure;

pub fn page(results: &Results, figures: &[Figure]) -> String {
    let (port, mode) = (markup(&results.port), format!("{:?}", results.mode).to_lowercase());
    let mut body = format!(
        "<h1>Schedulers compared on {port}</h1><p>Policies: {}. The runs are {mode}.</p>",
        markup(&results.policies().join(", "))
    );
    if !results.complete {
        body += "<p class=warning>The sweep was interrupted. These are the runs that finished.</p>";
    }
    for run in results.runs.iter().filter(|run| !run.spoiled.is_empty()) {
        let (policy, reasons) = (markup(&run.policy), markup(&run.spoiled.join("; ")));
        body += &format!(
            "<p class=warning>The run of {policy} at {} \u{d7} the load is spoiled: {reasons}.</p>",
            run.load
        );
    }
    body += &format!(
        "<h2>Targets</h2><p>Under each verdict are the share of packets that was seen to be late or lost, \
         and where that share lies in the long run, at {} confidence.</p>",
        verdict::confidence()
    );
    body.extend(results.loads().into_iter().map(|load| targets(results, load)));
    body.extend(results.tcp_caution().map(|caution| format!("<p>{caution}</p>")));
    body.extend(results.caution().map(|caution| format!("<p class=warning>{caution}</p>")));

    let numbered = Vec::from_iter(figures.iter().enumerate());
    for section in numbered.chunk_by(|a, b| a.1.section == b.1.section) {
        body += &format!("<h2>{}</h2>", section[0].1.section);
        let groups = Vec::from_iter(section.chunk_by(|a, b| a.1.load == b.1.load));
        for (index, group) in groups.iter().enumerate() {
            let grid = format!(
                "<div class=figures>{}</div>",
                String::from_iter(group.iter().map(|(number, figure)| inline(*number, figure)))
            );
            body += &match group[0].1.load.filter(|_| groups.len() > 1) {
                Some(load) => format!(
                    "<details{}><summary>At {load} \u{d7} the load</summary>{grid}</details>",
                    if index + 1 == groups.len() { " open" } else { "" }
                ),
                None => grid,
            };
        }
    }
    body += &format!("<h2>Figures</h2>{}", numbers(results));
    body.extend(results.loads().into_iter().filter_map(|load| tcp(results, load)));
    body.extend(subscribers::section(results));
    body += &format!("<h2>How it was run</h2>{}", about(results));
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width,initial-scale=1\">\
         <meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">\
         <title>Laneway: {port}</title><style>{}</style><body>{body}</body></html>\n",
        include_str!("html/style.css")
    )
}

pub fn figure_file(number: usize, figure: &Figure) -> String {
    format!("{:02}-{}.svg", number + 1, file_name(&figure.name))
}

fn inline(number: usize, figure: &Figure) -> String {
    let data = base64::prelude::BASE64_STANDARD.encode(&figure.svg);
    // Ids must be unique in a page, and a pattern in a closed section would not be drawn.
    let svg = figure
        .svg
        .replace("id=\"h", &format!("id=\"f{number}h"))
        .replace("\"url(#h", &format!("\"url(#f{number}h"));
    format!(
        "<figure>{svg}<figcaption><a download=\"{}\" href=\"data:image/svg+xml;base64,{data}\">Save as SVG</a></figcaption></figure>",
        figure_file(number, figure)
    )
}

fn table(class: &str, head: &str, rows: impl Iterator<Item = String>) -> String {
    format!(
        "<div class=scroll><table class=\"{class}\">{head}{}</table></div>",
        String::from_iter(rows.map(|row| format!("<tr>{row}</tr>")))
    )
}

fn targets(results: &Results, load: f64) -> String {
    let Some(summary) = results.summary(load) else {
        return "<p>No class that has traffic has a deadline or a max_loss.</p>".to_owned();
    };
    let columns = results.at_load(load).map(Run::findings).max_by_key(|findings| findings.len());
    let columns = columns.unwrap_or_default();
    let head = String::from_iter(columns.iter().map(|column| {
        format!("<th scope=col>{}<small>{}</small></th>", markup(&column.class), column)
    }));
    let row = |run: &Run| {
        let cell = |column: &Finding| {
            let own = run.judgement.as_ref().and_then(|own| own.find(&column.class, column.kind));
            own.map_or("<td>-</td>".to_owned(), |own| {
                let (style, seen) =
                    (own.verdict.to_string().to_lowercase(), verdict::percent(own.reached));
                let (word, range) = (own.word().to_lowercase(), own.range());
                format!("<td class={style}>{word}<small>{seen} seen; {range}</small></td>")
            })
        };
        format!(
            "<th scope=row>{}</th>{}",
            markup(&run.policy),
            String::from_iter(columns.iter().map(cell))
        )
    };
    let head = format!("<tr><th scope=col>policy</th>{head}</tr>");
    let advice = results.advice(load).into_iter().map(|line| format!("<p>{}</p>", markup(&line)));
    format!(
        "<h3>At {load} \u{d7} the load, {}</h3>{}{}",
        markup(&summary),
        table("targets", &head, results.at_load(load).map(row)),
        String::from_iter(advice)
    )
}

fn numbers(results: &Results) -> String {
    let (live, with_aqm) = (!results.simulated.is_empty(), 2 * usize::from(results.has_aqm()));
    let titles = [
        "class",
        "policy",
        "load",
        "offered",
        "loss",
        "mean",
        "p50",
        "p99",
        "p99.9",
        "max",
        "simulated p50",
        "simulated p99",
    ];
    let head = String::from_iter(
        (titles[..5].iter().chain(&["dropped early", "marked"][..with_aqm]))
            .chain(&titles[5..if live { 12 } else { 10 }])
            .map(|title| format!("<th scope=col>{title}</th>")),
    );
    let row = |(name, run): (&str, &Run)| {
        let class = run.class(&results.port, name)?;
        let (mut loss, mut delays) =
            (share(class.dropped, class.offered), class.delay_ns.cells(class.sent).to_vec());
        if let Some(confidence) = class.confidence {
            loss.extend(
                confidence.loss.map(|estimate| format!(" \u{b1}{}", percent(estimate.half_width))),
            );
            delays[0].extend(
                confidence
                    .mean_delay_ns
                    .map(|estimate| format!(" \u{b1}{}", duration(estimate.half_width))),
            );
        }
        let twin = results
            .simulated
            .iter()
            .find(|twin| (&twin.policy, twin.load) == (&run.policy, run.load));
        delays.extend(
            twin.and_then(|twin| twin.class(&results.port, name))
                .into_iter()
                .flat_map(|twin| twin.delay_ns.cells(twin.sent)[1..3].to_vec()),
        );
        let cells = [run.load.to_string(), class.offered.to_string(), loss].into_iter();
        let cells = cells.chain(class.aqm_cells().into_iter().take(with_aqm)).chain(delays);
        Some(format!(
            "<th scope=row>{}</th><th scope=row>{}</th>{}",
            markup(name),
            markup(&run.policy),
            String::from_iter(cells.map(|cell| format!("<td>{cell}</td>")))
        ))
    };
    let rows = results
        .class_names()
        .into_iter()
        .flat_map(|name| results.runs.iter().map(move |run| (name, run)));
    table("numbers", &format!("<tr>{head}</tr>"), rows.filter_map(row))
}

/// `None` if the traffic has no TCP.
fn tcp(results: &Results, load: f64) -> Option<String> {
    let rows = Some(results.tcp_rows(load)).filter(|rows| !rows.is_empty())?;
    let head =
        String::from_iter(Results::tcp_columns().map(|own| format!("<th scope=col>{own}</th>")));
    let row = |[entry, policy, figures @ ..]: [String; 8]| {
        let figures = String::from_iter(figures.map(|cell| format!("<td>{cell}</td>")));
        format!(
            "<th scope=row>{}</th><th scope=row>{}</th>{figures}",
            markup(&entry),
            markup(&policy)
        )
    };
    let table = table("numbers", &format!("<tr>{head}</tr>"), rows.into_iter().map(row));
    Some(format!("<h3>TCP at {load} \u{d7} the load</h3>{table}"))
}

fn about(results: &Results) -> String {
    let mut facts = Vec::new();
    if let Some((run, port)) =
        results.runs.first().and_then(|run| Some((run, run.port(&results.port)?)))
    {
        let count = run.report.replications.unwrap_or(1);
        let spread = if count > 1 { "; \u{b1} and bars are 95% confidence intervals" } else { "" };
        facts.extend(BitRate::new(port.rate_bps).map(|rate| ("rate", rate.to_string())));
        facts.push((
            "each run",
            format!(
                "{count} \u{d7} {}{spread}",
                duration(run.report.duration_ns as f64 / count.max(1) as f64)
            ),
        ));
        facts.push(("seed", run.report.seed.to_string()));
    }
    for load in results.loads() {
        let mut digests = Vec::from_iter(
            results
                .runs
                .iter()
                .chain(&results.simulated)
                .filter(|run| run.load == load)
                .filter_map(|run| run.traffic_digest.clone()),
        );
        digests.sort();
        digests.dedup();
        let verdict =
            if digests.len() == 1 { "the same in every run" } else { "NOT the same in every run" };
        facts.extend((!digests.is_empty()).then(|| {
            (
                "traffic digest",
                format!("{} at {load} \u{d7} the load, {verdict}", digests.join(", ")),
            )
        }));
    }
    if let Some(late) = results
        .runs
        .iter()
        .filter_map(|run| Some(run.report.generator.as_ref()?.late_ns))
        .max_by_key(|late| late.p99)
    {
        facts.push((
            "generator",
            format!(
                "in its worst run, 99% of packets within {} of their plan, and all within {}",
                duration(late.p99 as f64),
                duration(late.max as f64)
            ),
        ));
    }
    if let Some(host) = &results.host {
        facts.push((
            "versions",
            format!("Laneway {}, {}, Linux {}", host.laneway, host.dpdk, host.kernel),
        ));
        facts.push((
            "hardware",
            format!(
                "{}, {} CPUs{}",
                host.cpu,
                host.cpus,
                if results.mode == Mode::Live {
                    "; ports that name no device were virtual"
                } else {
                    ""
                }
            ),
        ));
    }
    let rows = facts
        .into_iter()
        .map(|(name, fact)| format!("<th scope=row>{name}</th><td>{}</td>", markup(&fact)));
    let configuration = results
        .configuration
        .as_ref()
        .map(|text| format!("<h3>Configuration</h3><pre>{}</pre>", markup(text)));
    table("about", "", rows) + &configuration.unwrap_or_default()
}
