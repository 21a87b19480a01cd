//! A length of time, as people write it.

use std::time::Duration;

const DAY: Duration = Duration::from_hours(24);
/// The library's limit for a keyspace. It also keeps a key's expiry within what a store can hold.
const MOST: Duration = Duration::from_hours(24 * 365 * 500);

pub(crate) fn parse_time_to_live(text: &str) -> Result<Duration, &'static str> {
    match parse(text)? {
        Duration::ZERO => Err("it must be more than zero, or keys would expire at once"),
        duration => Ok(duration),
    }
}

pub(crate) fn parse(text: &str) -> Result<Duration, &'static str> {
    const FORM: &str = "write a number and its unit, such as 90s, 15m, 12h, 30d or 1h30m";
    const TOO_LONG: &str = "the most is 182500d, which is about 500 years";
    // `humantime` would take 15M for months, and 1 30s for 130 seconds.
    if text.split(|it: char| !it.is_alphabetic()).any(|unit| unit == "M") {
        return Err("M could be minutes or months; write m or months");
    }
    let words = Vec::from_iter(text.split_whitespace());
    let is_digit = |it: char| it.is_ascii_digit();
    if words
        .array_windows()
        .any(|[word, next]| word.ends_with(is_digit) && next.starts_with(is_digit))
    {
        return Err(FORM);
    }
    match humantime::parse_duration(&text.to_ascii_lowercase()) {
        Ok(duration) if duration > MOST => Err(TOO_LONG),
        Ok(duration) => Ok(duration),
        Err(_) => Err(FORM),
    }
}

/// Days are its largest unit, since `humantime` would show 31 days as a month and some hours.
pub(crate) fn show(duration: Duration) -> String {
    let days = duration.as_secs() / DAY.as_secs();
    let rest = duration - Duration::from_secs(days * DAY.as_secs());
    let days = (days > 0).then(|| format!("{days}d"));
    let rest =
        (!rest.is_zero() || days.is_none()).then(|| humantime::format_duration(rest).to_string());
    String::from_iter(days.into_iter().chain(rest)).replace(' ', "")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_people_write_them_and_shown_so_that_they_read_back() {
        for (text, shown) in [
            ("0s", "0s"),
            ("90s", "1m30s"),
            ("15 minutes", "15m"),
            ("12H", "12h"),
            ("1.5h", "1h30m"),
            ("31d", "31d"),
            ("2w 1ns", "14d1ns"),
            ("182500d", "182500d"),
        ] {
            assert_eq!(parse(text).map(show).as_deref(), Ok(shown));
            assert_eq!(parse(shown), parse(text));
        }
    }

    #[test]
    fn a_duration_in_doubt_or_out_of_range_is_refused() {
        for (texts, fault) in [
            (&["", "90", "-5s", "1,5h", "1 30s", "1:30", "soon"][..], "such as 90s"),
            (&["15M", "1H30M"], "minutes or months"),
            (&["0", "0s"], "more than zero"),
            (&["182501d"], "the most"),
        ] {
            for text in texts {
                assert!(parse_time_to_live(text).is_err_and(|it| it.contains(fault)), "{text}");
            }
        }
    }
}
