//! How a case writes keys and ranges.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use remix_db::{Bytes, KeyRange, Prefix};

pub(super) type Bounds = (Bound<Bytes>, Bound<Bytes>);

/// Text, `0x` and hexadecimal, or `""`.
pub(super) fn key(word: &str) -> Bytes {
    let Some(digits) = word.strip_prefix("0x") else {
        return word.trim_matches('"').as_bytes().into();
    };
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    Vec::from_iter((0..digits.len()).step_by(2).map(byte))[..].into()
}

/// A key, and the label that its value must have if one is given. `-` is no key.
pub(super) fn labelled_keys(words: &str) -> Vec<(Bytes, Option<&str>)> {
    let mut keys = Vec::new();
    for word in words.split_whitespace().filter(|&word| word != "-") {
        let (word, label) = word.split_once(':').map_or((word, None), |(a, b)| (a, Some(b)));
        match word.split_once('-') {
            None => keys.push((key(word), label)),
            Some((first, last)) => {
                let [from, to] = [first, last].map(|key| key[1..].parse::<u32>().unwrap());
                keys.extend((from..=to).map(|n| (key(&format!("{}{n:02}", &first[..1])), label)));
            }
        }
    }
    keys
}

pub(super) fn keys(words: &str) -> Vec<Bytes> {
    labelled_keys(words).into_iter().map(|(key, _)| key).collect()
}

/// Nothing for all keys, `prefix KEY`, or an interval such as `[a,b)` or `(a,)`.
pub(super) fn range(text: &str) -> Bounds {
    if text.is_empty() {
        return (Unbounded, Unbounded);
    }
    if let Some(prefix) = text.strip_prefix("prefix ") {
        let prefix = Prefix(key(prefix));
        return (
            prefix.lower().map(|key| key[..].into()),
            prefix.upper().map(|key| key[..].into()),
        );
    }
    let bound = |word: &str, bracket| match (word, bracket) {
        ("", _) => Unbounded,
        (_, "[" | "]") => Included(key(word)),
        (_, "(" | ")") => Excluded(key(word)),
        _ => panic!("{text:?} is not a range"),
    };
    let (lower, upper) = text.split_once(',').expect("a range needs a comma");
    let ((open, lower), (upper, close)) = (lower.split_at(1), upper.split_at(upper.len() - 1));
    (bound(lower, open), bound(upper, close))
}
