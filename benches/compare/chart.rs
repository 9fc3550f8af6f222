//! A bar chart of the default pool's speed, as SVG.

use crate::measure::Outcome;
use crate::rows::{Section, Target};

// Mid tones and no background, to suit a light page and a dark one.
const INK: &str = "#737d8a";
const AHEAD: &str = "#2f81f7";
const BEHIND: &str = "#d9731a";

const WIDTH: f64 = 720.0;
const BARS_LEFT: f64 = 270.0;
const LONGEST_BAR: f64 = 376.0;
const BARS_TOP: f64 = 60.0;
const ROW_HEIGHT: f64 = 24.0;
const BAR_HEIGHT: f64 = 16.0;

/// `None` if the run had no row for the chart.
pub fn svg(outcomes: &[Outcome]) -> Option<String> {
    let is_headline = |outcome: &&Outcome| {
        outcome.row.section == Section::Speed && matches!(outcome.row.target, Target::Ratio(_))
    };
    let bars: Vec<&Outcome> = outcomes.iter().filter(is_headline).collect();
    let largest = bars.iter().map(|bar| bar.ratio()).reduce(f64::max)?;
    let scale = LONGEST_BAR / largest.max(1.0);

    let bottom = BARS_TOP + ROW_HEIGHT * bars.len() as f64;
    let height = bottom + 28.0;
    let level = BARS_LEFT + scale;
    let title = "Speed of PooledByteBuf over the fastest rival on each row";
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="14" fill="{INK}">
<title>{title}</title>
<text x="12" y="22" font-size="16" font-weight="bold">{title}</text>
<text x="12" y="42" font-size="13">Rivals: BytesMut on the system allocator, on mimalloc and on jemalloc, and ntex-bytes. Longer is better.</text>
"#
    );
    for (index, bar) in bars.iter().enumerate() {
        let (ratio, label) = (bar.ratio(), &bar.row.label);
        let top = BARS_TOP + ROW_HEIGHT * index as f64;
        let baseline = top + BAR_HEIGHT - 3.0;
        let length = ratio * scale;
        let colour = if ratio < 1.0 { BEHIND } else { AHEAD };
        let label_right = BARS_LEFT - 10.0;
        // Past the dashed line, so that it never crosses the figure.
        let ratio_left = (BARS_LEFT + length).max(level) + 6.0;
        svg += &format!(
            r#"<text x="{label_right}" y="{baseline}" text-anchor="end">{label}</text>
<rect x="{BARS_LEFT}" y="{top}" width="{length:.1}" height="{BAR_HEIGHT}" rx="2" fill="{colour}"/>
<text x="{ratio_left:.1}" y="{baseline}" font-weight="bold">{ratio:.2}×</text>
"#
        );
    }
    let (line_top, caption) = (BARS_TOP - 6.0, bottom + 16.0);
    svg += &format!(
        r#"<path d="M{level:.1} {line_top}V{bottom}" stroke="{INK}" stroke-width="1.5" stroke-dasharray="4 3"/>
<text x="{level:.1}" y="{caption}" font-size="13" text-anchor="middle">1×: as fast as the fastest rival</text>
</svg>
"#
    );
    Some(svg)
}
