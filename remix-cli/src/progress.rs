//! Signs of progress. They are drawn on standard error, only if it is a terminal, and are wiped when
//! they are dropped.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// For work whose extent is not known.
pub(crate) fn spinner(doing: &'static str) -> ProgressBar {
    start(ProgressBar::no_length(), doing, "{spinner} {msg} {elapsed}")
}

pub(crate) fn of_bytes(doing: &'static str, bytes: Option<u64>) -> ProgressBar {
    match bytes {
        Some(bytes) => start(
            ProgressBar::new(bytes),
            doing,
            "{spinner} {msg} {wide_bar} {bytes}/{total_bytes} {eta}",
        ),
        None => start(ProgressBar::no_length(), doing, "{spinner} {msg} {bytes} {bytes_per_sec}"),
    }
}

pub(crate) fn of_pairs(doing: &'static str, pairs: u64) -> ProgressBar {
    start(
        ProgressBar::new(pairs),
        doing,
        "{spinner} {msg} {wide_bar} {human_pos}/{human_len} {eta}",
    )
}

fn start(bar: ProgressBar, doing: &'static str, template: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    let bar = bar.with_style(style).with_message(doing).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}
