//! A table as SVG: a small bar chart for each case, each to its own scale.
//!
//! A picture cannot tell the colour of the page, so its colours suit both white and black.

use super::table::{Row, Table};
use crate::markdown::figure;

const TEXT: &str = "#768390";
const OURS: &str = "#e0620d";
const PEER: &str = "#8b98a5";

const MARGIN: usize = 8;
const HEADING_HEIGHT: usize = 58;
const LINE_HEIGHT: usize = 20;
const PANEL_WIDTH: usize = 280;
const LEAST_NAME_WIDTH: usize = 72;
const LETTER_WIDTH: usize = 8;
const NAME_AND_BAR_WIDTH: usize = 222;

pub fn draw(table: &Table) -> String {
    let cases = table.rows.len();
    let columns = if cases.is_multiple_of(4) { 4 } else { 3 };
    let panel_height = (table.rows[0].cells.len() + 2) * LINE_HEIGHT;
    let width = 2 * MARGIN + columns * PANEL_WIDTH;
    let height = HEADING_HEIGHT + cases.div_ceil(columns) * panel_height;
    let (title, caption) = (escape(&table.title), table.unit.caption());
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="{TEXT}">
<title>{title}</title>
<text x="{MARGIN}" y="20" font-size="16" font-weight="bold">{title}</text>
<text x="{MARGIN}" y="40">{caption}</text>
"#
    );
    for (index, row) in table.rows.iter().enumerate() {
        let x = MARGIN + index % columns * PANEL_WIDTH;
        let y = HEADING_HEIGHT + index / columns * panel_height;
        svg +=
            &format!("<g transform=\"translate({x} {y})\">\n{}</g>\n", panel(row, table.subject));
    }
    svg + "</svg>\n"
}

fn panel(Row { case, cells }: &Row, subject: &str) -> String {
    let greatest = cells.iter().map(|cell| cell.1.median()).fold(f64::MIN_POSITIVE, f64::max);
    let mut svg = format!("<text y=\"14\" font-weight=\"bold\">{}</text>\n", escape(case));
    let name_width =
        cells.iter().map(|cell| cell.0.len() * LETTER_WIDTH).fold(LEAST_NAME_WIDTH, usize::max);
    let bar_width = (NAME_AND_BAR_WIDTH - name_width) as f64;
    for (index, (name, sample)) in cells.iter().enumerate() {
        let (bar, text) = if *name == subject {
            (OURS, format!(r#" fill="{OURS}" font-weight="bold""#))
        } else {
            (PEER, String::new())
        };
        let median = figure(sample.median());
        let length = (bar_width * sample.median() / greatest).max(1.0);
        let (top, end) = ((index + 1) * LINE_HEIGHT + 4, name_width as f64 + 6.0 + length);
        let (baseline, left) = (top + 12, name_width + 2);
        svg += &format!(
            r#"<g{text}><text y="{baseline}">{name}</text><rect x="{left}" y="{top}" width="{length:.1}" height="14" rx="2" fill="{bar}"/><text x="{end:.1}" y="{baseline}">{median}</text></g>
"#
        );
    }
    svg
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
