//! TSV and CSV.

mod columns;
mod header;
mod pairs;
mod rows;
mod writer;

pub(super) use header::says_key_and_value;
pub(super) use pairs::read;
pub(crate) use writer::TableWriter;

/// How an empty key is written beside an empty value, since a delimiter alone is a blank row.
const EMPTY_KEY: &[u8] = br"\x";

/// Whether a spreadsheet would run the field, once any apostrophes are off its start.
fn is_formula(field: &[u8]) -> bool {
    let apostrophes = field.iter().take_while(|&&byte| byte == b'\'').count();
    match field[apostrophes..].trim_ascii_start() {
        [b'-', rest @ ..] => !is_unsigned_number(rest),
        text => matches!(text, [b'=' | b'+' | b'@', ..]),
    }
}

/// Such as `5`, `1,234.5` or `.5e-3`.
fn is_unsigned_number(field: &[u8]) -> bool {
    matches!(field, [b'0'..=b'9' | b'.', ..])
        && String::from_utf8_lossy(field).replace(',', "").parse::<f64>().is_ok()
}

/// Whether a field is a number, a sum of money or a date, rather than a word.
fn is_figure(field: &[u8]) -> bool {
    let is_wordless = !String::from_utf8_lossy(field).contains(char::is_alphabetic);
    is_wordless && field.iter().any(u8::is_ascii_digit) || is_unsigned_number(field)
}
