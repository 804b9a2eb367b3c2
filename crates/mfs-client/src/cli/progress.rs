//! A progress bar on the terminal. Nothing is drawn when stderr is not one.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub fn bar(verb: &'static str) -> ProgressBar {
    let template = "{msg} {wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left";
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(0).with_style(style).with_message(verb).with_finish(ProgressFinish::AndClear)
}

/// What there is to do can grow while it is being done.
pub fn show_left(bar: &ProgressBar, left_bytes: u64) {
    let total_bytes = bar.length().unwrap_or(0).max(bar.position() + left_bytes);
    bar.set_length(total_bytes);
    bar.set_position(total_bytes - left_bytes);
}
