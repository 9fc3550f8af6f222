//! The results as Markdown, padded so that a terminal shows them well too.

use crate::measure::Outcome;
use crate::rows::{Section, Target, RIVALS};

/// The columns before these hold text; the rest hold figures.
const TEXT_COLUMNS: usize = 2;

pub fn markdown(outcomes: &[Outcome]) -> String {
    let rivals = RIVALS.map(|(title, ..)| title);
    let sections = [
        (
            Section::Rivals,
            "Nanoseconds an operation, unless the row says otherwise. The first three rivals are \
             `BytesMut` on that allocator. The ratio is the best rival's figure over ours.",
            "pooled",
            &rivals[..],
        ),
        (
            Section::Scaling,
            "The pool against itself, in nanoseconds an operation. The ratio is the work done under \
             the heavy load (two threads, or ten times the buffers) over that under the light one.",
            "heavy",
            &["light"],
        ),
        (
            Section::Codecs,
            "Framed streams, in nanoseconds a frame unless the row says otherwise. The ratio is \
             tokio-util's figure over ours.",
            "pooled",
            &["tokio-util"],
        ),
    ];
    let mut text = String::new();
    for (section, caption, ours, baselines) in sections {
        let header = [&["Row", "Workload", ours], baselines, &["Ratio", "Target"]].concat();
        let mut lines = vec![header.into_iter().map(String::from).collect()];
        lines.extend(
            outcomes
                .iter()
                .filter(|o| o.row.section == section)
                .map(cells),
        );
        if lines.len() > 1 {
            text += &format!("\n{caption}\n\n{}", layout(lines));
        }
    }
    text
}

fn cells(outcome: &Outcome) -> Vec<String> {
    let row = outcome.row;
    let verdict = if outcome.misses_target() {
        "missed: "
    } else {
        ""
    };
    let target = match row.target {
        Target::None => String::new(),
        Target::Ratio(least) => format!("{verdict}{least}×"),
        Target::AtMost(most) => format!("{verdict}≤ {most}"),
    };
    let baseline = |value: &Option<f64>| value.map(figure).unwrap_or_default();
    let mut cells = vec![row.name.clone(), row.label.clone(), figure(outcome.ours)];
    cells.extend(outcome.baselines.iter().map(baseline));
    cells.extend([format!("{:.2}×", outcome.ratio()), target]);
    cells
}

/// At least three digits, with commas between thousands.
fn figure(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => with_commas(value.round() as u64),
    }
}

fn with_commas(value: u64) -> String {
    match value / 1000 {
        0 => value.to_string(),
        thousands => format!("{},{:03}", with_commas(thousands), value % 1000),
    }
}

fn layout(mut lines: Vec<Vec<String>>) -> String {
    let mut rule = Vec::new();
    for column in 0..lines[0].len() {
        let lengths = lines.iter().map(|line| line[column].chars().count());
        let width = lengths.max().unwrap_or_default();
        let is_text = column < TEXT_COLUMNS;
        rule.push(format!("{:->width$}", if is_text { "" } else { ":" }));
        for cell in lines.iter_mut().map(|line| &mut line[column]) {
            *cell = if is_text {
                format!("{cell:<width$}")
            } else {
                format!("{cell:>width$}")
            };
        }
    }
    lines.insert(1, rule);
    let joined = |line: &Vec<String>| format!("| {} |\n", line.join(" | "));
    lines.iter().map(joined).collect()
}
