//! Reading pairs from lines.

use std::borrow::Cow;
use std::io::{BufRead, Read};

use anyhow::{Context, Result, bail, ensure};
use remix_db::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use super::escape::{EMPTY_PAIR, unescape};
use super::utf16;

/// An escape takes four bytes for one.
const MAX_KEY_TEXT: u64 = 4 * MAX_KEY_BYTES as u64;
const MAX_VALUE_TEXT: u64 = 4 * MAX_VALUE_BYTES as u64;

/// How a file's lines are to be read.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub(crate) struct Dialect {
    /// Skip the first line that is not blank
    #[arg(long)]
    pub(crate) header: bool,
    /// Take all that follows a line's first tab as the value, further tabs too
    #[arg(long)]
    pub(crate) tabs_in_values: bool,
    /// Take \xNN as four characters, and not as one byte
    #[arg(long)]
    pub(crate) no_escapes: bool,
}

type Pair<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

pub(crate) struct Reader<'a> {
    input: Box<dyn BufRead + 'a>,
    dialect: Dialect,
    line: Vec<u8>,
    line_number: u64,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(input: impl BufRead + 'a, dialect: Dialect) -> Result<Self> {
        Ok(Self { input: utf16::as_utf8(input)?, dialect, line: Vec::new(), line_number: 0 })
    }

    /// The line of the last pair or error, counting from 1.
    pub(crate) fn line_number(&self) -> u64 {
        self.line_number
    }

    /// The next pair, which is within the store's limits.
    pub(crate) fn next_pair(&mut self) -> Result<Option<Pair<'_>>> {
        loop {
            if !self.read_line()? {
                return Ok(None);
            }
            let is_blank = self.line.iter().all(|&byte| byte == b'\t')
                || self.line.iter().all(|&byte| byte == b' ');
            if !is_blank && !std::mem::take(&mut self.dialect.header) {
                return parse(&self.line, self.dialect).map(Some);
            }
        }
    }

    /// Reads no further than a valid line could reach, so that a file of another kind is not held
    /// in memory.
    fn read_line(&mut self) -> Result<bool> {
        self.line.clear();
        self.line_number += 1;
        for (limit, what) in [(MAX_KEY_TEXT + 1, "key"), (MAX_VALUE_TEXT + 2, "value")] {
            let read = self.input.by_ref().take(limit).read_until(b'\n', &mut self.line)?;
            if (read as u64) < limit || self.line.ends_with(b"\n") {
                break;
            }
            ensure!(what == "key" && self.line.contains(&b'\t'), "the {what} is over the limit");
        }
        let has_line = !self.line.is_empty();
        for ending in [b'\n', b'\r'] {
            self.line.pop_if(|last| *last == ending);
        }
        Ok(has_line)
    }
}

fn parse(line: &[u8], dialect: Dialect) -> Result<Pair<'_>> {
    if line == EMPTY_PAIR && !dialect.no_escapes {
        return Ok(Pair::default());
    }
    if line.contains(&b'\r') {
        bail!(
            "it holds a carriage return; lines must end in LF or CRLF, and a CR in a field is \\x0d"
        );
    }
    if line.contains(&0) {
        bail!(
            "it holds a zero byte; UTF-16 needs a byte-order mark, and a zero in a field is \\x00"
        );
    }
    let tab = line.iter().position(|&byte| byte == b'\t');
    let tab = tab.context("expected key<TAB>value, but there is no tab")?;
    let (key, value) = (&line[..tab], &line[tab + 1..]);
    if !dialect.tabs_in_values && value.contains(&b'\t') {
        let fields = 2 + value.iter().filter(|&&byte| byte == b'\t').count();
        bail!(
            "expected key<TAB>value, but there are {fields} fields; --tabs-in-values takes the rest as the value"
        );
    }
    let field = |text, what, limit| {
        let bytes = if dialect.no_escapes { Cow::Borrowed(text) } else { unescape(text) };
        ensure!(
            bytes.len() <= limit,
            "the {what} has {} bytes, over the limit of {limit}",
            bytes.len()
        );
        Ok(bytes)
    };
    Ok((field(key, "key", MAX_KEY_BYTES)?, field(value, "value", MAX_VALUE_BYTES)?))
}

#[cfg(test)]
mod tests {
    use super::super::write_pair;
    use super::{Dialect, Reader};

    type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

    fn read(text: &[u8], dialect: Dialect) -> Result<Pairs, (u64, String)> {
        let mut reader = Reader::new(text, dialect).unwrap();
        let mut pairs = Vec::new();
        loop {
            match reader.next_pair() {
                Ok(Some((key, value))) => pairs.push((key.into(), value.into())),
                Ok(None) => return Ok(pairs),
                Err(error) => return Err((reader.line_number(), error.to_string())),
            }
        }
    }

    fn pairs(pairs: &[(&str, &str)]) -> Result<Pairs, (u64, String)> {
        Ok(pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect())
    }

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn any_bytes_come_back_as_they_were_written() {
        let pieces: [&[u8]; 14] = [
            b"\\",
            b"x",
            b"0",
            b"9",
            b"5c",
            b"\t",
            b"\n",
            b"\r",
            b" ",
            b"\0",
            b"\xFF\xFE",
            b"\xC2",
            b"\x9B",
            b"\xEF\xBB\xBF",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        let mut field = || {
            let length = random.usize(..6);
            (0..length).flat_map(|_| pieces[random.usize(..pieces.len())]).copied().collect()
        };
        for _ in 0..50_000 {
            let (key, value): (Vec<u8>, Vec<u8>) = (field(), field());
            let mut line = Vec::new();
            write_pair(&mut line, &key, &value).unwrap();
            let controls = str::from_utf8(&line).unwrap().matches(char::is_control);
            assert_eq!(controls.collect::<String>(), "\t\n");
            assert_eq!(read(&line, Dialect::default()), Ok(vec![(key, value)]));
        }
    }

    #[test]
    fn ordinary_text_is_neither_escaped_nor_unescaped() {
        let (key, value) = (r" C:\temp\new\x64 ", r#""Ångström" \\ 😀"#);
        let mut line = Vec::new();
        write_pair(&mut line, key.as_bytes(), value.as_bytes()).unwrap();
        assert_eq!(line, format!("{key}\t{value}\n").as_bytes());
        assert_eq!(read(&line, Dialect::default()), pairs(&[(key, value)]));
    }

    #[test]
    fn files_as_people_save_them_read_like_clean_ones() {
        let marked = "\u{FEFF}é\t1\r\n😀\t\r\n";
        for text in [
            "é\t1\n😀\t".into(),
            "\né\t1\n\t\n  \n\t\t\r\n😀\t\n\n".into(),
            marked.into(),
            utf16(marked, u16::to_le_bytes),
            utf16(marked, u16::to_be_bytes),
        ] {
            assert_eq!(read(&text, Dialect::default()), pairs(&[("é", "1"), ("😀", "")]));
        }
    }

    #[test]
    fn options_settle_headers_tabs_and_escapes() {
        let dialect = Dialect { header: true, tabs_in_values: true, no_escapes: true };
        assert_eq!(read(b"\nkey\tvalue\na\\x09\tb\tc\n", dialect), pairs(&[(r"a\x09", "b\tc")]));
    }

    #[test]
    fn a_bad_line_is_named_by_its_number_and_its_fault() {
        let half_a_pair = [utf16("\u{FEFF}a\t1\nb", u16::to_le_bytes), vec![0, 0xD8]].concat();
        for (text, line, fault) in [
            (b"a\t1\n\nb 2\n".to_vec(), 3, "no tab"),
            (b"a\t1\t2\n".to_vec(), 1, "3 fields"),
            (b"a\t1\rb\t2\r".to_vec(), 1, "carriage return"),
            (utf16("a\t1\n", u16::to_le_bytes), 1, "UTF-16"),
            (half_a_pair, 2, "not valid UTF-16"),
            ([&[b'k'; 65_536][..], b"\t1"].concat(), 1, "65536 bytes"),
            (vec![b'k'; 1 << 20], 1, "key is over the limit"),
        ] {
            let (number, message) = read(&text, Dialect::default()).unwrap_err();
            assert!(number == line && message.contains(fault), "line {number}: {message}");
        }
    }
}
