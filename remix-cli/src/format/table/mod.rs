//! TSV and CSV.

mod columns;
mod parser;
mod rows;
mod writer;

pub(super) use parser::TableParser;
pub(crate) use writer::TableWriter;

/// How an empty key is written beside an empty value, since a delimiter alone is a blank row.
const EMPTY_KEY: &[u8] = br"\x";

/// Whether a spreadsheet would run the field, once any apostrophes are off its start.
fn is_formula(field: &[u8]) -> bool {
    let apostrophes = field.iter().take_while(|&&byte| byte == b'\'').count();
    let text = field[apostrophes..].trim_ascii_start();
    matches!(text, [b'=' | b'+' | b'-' | b'@', ..]) && !is_number(text)
}

fn is_number(field: &[u8]) -> bool {
    let digits = field.strip_prefix(b"-").unwrap_or(field);
    digits.first().is_some_and(u8::is_ascii_digit)
        && digits.iter().all(|&byte| byte.is_ascii_digit() || byte == b'.')
}
