//! The results as Markdown, padded so that a terminal shows them well too.

use crate::job::RIVALS;
use crate::measure::Outcome;
use crate::rows::Section;

/// A table for each section, and then the rows that miss their targets.
pub fn markdown(outcomes: &[Outcome]) -> String {
    let mut text = String::new();
    for outcomes in outcomes.chunk_by(|a, b| a.row.section == b.row.section) {
        let section = outcomes[0].row.section;
        let mut lines = vec![header(section)];
        lines.extend(outcomes.iter().map(cells));
        text += &format!("\n{}: {}\n\n", section.name(), caption(section));
        text += &layout(lines);
    }
    let missed = |outcome: &Outcome| {
        let shortfall = outcome.shortfall()?;
        Some(format!("- {}: {shortfall}\n", outcome.row.name))
    };
    let missed: String = outcomes.iter().filter_map(missed).collect();
    match missed.as_str() {
        "" => text + "\nNo row is under its target.\n",
        _ => text + "\nUnder target:\n\n" + &missed,
    }
}

fn caption(section: Section) -> &'static str {
    match section {
        Section::Speed => "nanoseconds an operation, and the best rival's time over ours",
        Section::Large => "one buffer in a fresh process",
        Section::Memory => "resident memory above the process's baseline",
        Section::Latency => "allocations and drops of two threads, through a burst of 1 GiB",
        Section::Options => "nanoseconds unless the row says otherwise; over 1× the option wins",
        Section::Scaling => "nanoseconds an operation, and the light load's time over the heavy's",
    }
}

fn has_ratio(section: Section) -> bool {
    !matches!(section, Section::Memory | Section::Latency)
}

fn header(section: Section) -> Vec<String> {
    let rivals = &RIVALS.map(|rival| rival.title)[..];
    let (ours, baselines): (&[&str], &[&str]) = match section {
        Section::Speed | Section::Large => (&["Workload", "Ours"], rivals),
        Section::Memory | Section::Latency => (&["Figure", "Ours", "Ours, no thread"], rivals),
        Section::Options => (&["Option and workload", "With it"], &["Default"]),
        Section::Scaling => (&["Heavy load", "Heavy"], &["Light"]),
    };
    let ratio = has_ratio(section).then_some(&"Ratio");
    let titles = ours.iter().chain(baselines).chain(ratio);
    titles.map(|&title| title.into()).collect()
}

fn cells(outcome: &Outcome) -> Vec<String> {
    let baseline = |value: &Option<f64>| value.map(figure).unwrap_or_default();
    let mut cells = vec![outcome.row.label.clone(), figure(outcome.ours)];
    cells.extend(outcome.without_thread.map(figure));
    cells.extend(outcome.baselines.iter().map(baseline));
    if has_ratio(outcome.row.section) {
        cells.push(format!("{:.2}×", outcome.ratio()));
    }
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
        let is_text = column == 0;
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
