//! Printing results in the form that the docs use.

pub fn print_table(title: &str, columns: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    print!("{}", table(title, columns, rows));
}

/// A heading and a table, unless it has no rows. The first column is text, and the rest are figures.
pub fn table(title: &str, columns: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let (heading, rule) = (columns.join(" | "), "--:|".repeat(columns.len() - 1));
    let rows: String = rows.into_iter().map(|row| format!("| {} |\n", row.join(" | "))).collect();
    if rows.is_empty() {
        return rows;
    }
    format!("### {title}\n\n| {heading} |\n|---|{rule}\n{rows}\n")
}

/// Two decimals under 10 and one under 100, and commas between thousands.
pub fn figure(number: f64) -> String {
    let decimals = [10.0, 100.0].iter().filter(|&&limit| number < limit).count();
    let mut text = format!("{number:.decimals$}");
    if decimals == 0 {
        for place in (1..text.len()).rev().skip(2).step_by(3) {
            text.insert(place, ',');
        }
    }
    text
}

/// The processor and the system, as far as they can be told.
pub fn machine() -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("{model}, {cores} cores, {}", std::env::consts::OS)
}
