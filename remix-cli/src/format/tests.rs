//! Files, and the pairs or the errors that they give.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use clap::{Args, Command, FromArgMatches};

use super::{Item, MapSize, Reader, Record, WriteOptions, Writer};

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

/// A file's name and flags, as on the command line.
fn arguments<T: Args + FromArgMatches>(line: &str) -> (&Path, T) {
    let matches = T::augment_args(Command::new("test")).get_matches_from(line.split(' '));
    (Path::new(line.split(' ').next().unwrap()), T::from_arg_matches(&matches).unwrap())
}

/// The pairs and the notes, or the error.
fn read(line: &str, input: impl BufRead) -> Result<(Pairs, String), String> {
    let (name, options) = arguments(line);
    let mut reader = Reader::new(input, name, &options).map_err(|error| format!("{error:#}"))?;
    let (mut record, mut pairs) = (Record::default(), Vec::new());
    loop {
        match reader.next(&mut record).map_err(|error| format!("{error:#}"))? {
            Item::Pair => pairs.push((record.key.clone(), record.value.clone())),
            Item::Database(_) => {}
            Item::End => return Ok((pairs, reader.notes().join("\n"))),
        }
    }
}

fn write(line: &str, pairs: &Pairs) -> String {
    let ((name, options), mut out) = (arguments::<WriteOptions>(line), Vec::new());
    let format = options.format_for(name).unwrap();
    let mut writer = Writer::begin(&mut out, format, &options, None, MapSize::default()).unwrap();
    pairs.iter().for_each(|(key, value)| writer.pair(key, value).unwrap());
    writer.end().unwrap();
    String::from_utf8(out).unwrap()
}

fn pairs(pairs: &[(&str, &str)]) -> Pairs {
    pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[track_caller]
fn assert_reads(line: &str, text: impl AsRef<[u8]>, expected: &[(&str, &str)]) {
    let shown = text.as_ref().escape_ascii();
    assert_eq!(read(line, text.as_ref()), Ok((pairs(expected), String::new())), "{line}: {shown}");
}

#[test]
fn any_bytes_come_back_from_every_format_and_hold_no_control_code() {
    let pieces =
        b"\\ x 0 9 5c \t \n \r \0 \xFF\xFE \xC2 \x9B \x7F \xEF\xBB\xBF \" , ; | ' = - { sep=";
    let pieces = Vec::from_iter(pieces.split(|&byte| byte == b' ').chain([&b" "[..]]));
    let mut random = fastrand::Rng::with_seed(1);
    let mut field = || {
        let length = random.usize(..5);
        (0..length).flat_map(|_| pieces[random.usize(..pieces.len())]).copied().collect()
    };
    for (written, given) in [
        ("a.tsv", ""),
        ("a.tsv --hex --header", " --hex --header"),
        ("a.csv", ""),
        ("a.csv --delimiter ;", ""),
        ("a.csv --delimiter |", " --delimiter |"),
        ("a.csv --formulas-as-text", " --formulas-as-text"),
        ("a.jsonl", ""),
        ("a.jsonl --hex", ""),
        ("a.mdb", ""),
        ("a.mdb --printable", ""),
        ("a.ldb", ""),
    ] {
        // Most files are short, since much hangs on how one starts.
        for length in [1; 300].into_iter().chain([0, 2, 3, 5000]) {
            let pairs: Pairs = (0..length).map(|_| (field(), field())).collect();
            let text = write(written, &pairs);
            let controls = text.replace("\r\n", "").replace(['\t', '\n'], "");
            assert!(!controls.contains(char::is_control), "{written}: {text:?}");

            let named = format!("{}{given}", written.split(' ').next().unwrap());
            assert_eq!(read(&named, text.as_bytes()).map(|it| it.0), Ok(pairs.clone()), "{text:?}");
            // With no name to go by, the format is told rightly or asked for.
            match read(&format!("-{given}"), text.as_bytes()) {
                Ok((found, _)) => assert_eq!(found, pairs, "{written}: {text:?}"),
                Err(_) if pairs.is_empty() => {}
                Err(error) => assert!(error.contains("give --format"), "{text:?}: {error}"),
            }
        }
    }
}

#[test]
fn each_format_is_written_as_its_readers_expect() {
    let pairs = vec![(r#"C:\temp "é""#.into(), b"=1,\n".to_vec()), (vec![0xFF], b"-7".to_vec())];
    for (line, expected) in [
        ("-", "C:\\temp \"é\"\t=1,\\x0a\n\\xff\t-7\n"),
        ("a.csv --header", "key,value\n\"C:\\temp \"\"é\"\"\",\"=1,\n\"\n\\xff,-7\n"),
        ("a.csv --formulas-as-text", "\"C:\\temp \"\"é\"\"\",\"'=1,\n\"\n\\xff,-7\n"),
        (
            "a.jsonl",
            concat!(
                r#"{"key":"C:\\temp \"é\"","value":"=1,\n"}"#,
                "\n",
                r#"{"key_hex":"ff","value":"-7"}"#,
                "\n"
            ),
        ),
        ("a.ldb", "0x433A5C74656D702022C3A922 ==> 0x3D312C0A\n0xFF ==> 0x2D37\nKeys in range: 2\n"),
        (
            "a.mdb --printable",
            "VERSION=3\nformat=print\ntype=btree\nmapsize=67108864\nHEADER=END\n \
             C:\\5ctemp \"\\c3\\a9\"\n =1,\\0a\n \\ff\n -7\nDATA=END\n",
        ),
    ] {
        assert_eq!(write(line, &pairs), expected);
    }
}

#[test]
fn files_as_people_save_them_read_like_clean_ones() {
    let clean = [("É", "007"), ("😀", "1,5")];
    for (line, text) in [
        ("a.tsv", "É\t007\n😀\t1,5\n"),
        ("a.txt", "\nÉ\t007\t\n\t\n  \n\t\t\n😀\t1,5\t\n\n"),
        ("a.CSV", "É,007\n,\n\"\",\"\"\n😀,\"1,5\"\n"),
        ("a.csv", "É;007\n😀;1,5\n;\n"),
        ("a.csv", "\"É\"\t\"007\"\n😀\t1,5\n"),
        ("a.tsv", "É;007\n😀;1,5\n"),
        ("a.csv", "sep=;\nÉ;007\n😀;1,5\n"),
        ("-", "É;007;\n😀;1,5;\n"),
        ("- --header", "Value ,x,KEY\n007,,É\n\"1,5\",y,😀\n"),
        ("- --skip-lines 2 --key id --value 3", "A title\n\nid;x;y\nÉ;;007\n😀;;1,5\n"),
        (
            "-",
            "{\"key\":\"É\",\"value\":\"007\"}\n \n{\"value\":\"1,5\",\"key\":\"\\ud83d\\ude00\"}\n",
        ),
        ("-", "0xC389 ==> 0x303037\n0xf09f9880 : 0x312C35\nKeys in range: 2\n"),
        ("a.txt", "VERSION=3\nformat=print\nHEADER=END\n \\c3\\89\n 007\n 😀\n 1,5\nDATA=END\n"),
    ] {
        let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        for saved in [
            text.into(),
            text.trim_end_matches('\n').into(),
            text.replace('\n', "\r").into(),
            utf16(&windows, u16::to_le_bytes),
            utf16(&windows, u16::to_be_bytes),
            windows.into(),
        ] {
            assert_reads(line, saved, &clean);
        }
    }
}

#[test]
fn quotes_hold_line_breaks_and_only_a_spreadsheets_tsv_has_them() {
    let cells = [("a", "x\n\n\"y\"\r\nz"), ("b", "5\" disk")];
    assert_reads("a.csv", "a,\"x\n\n\"\"y\"\"\r\nz\"\nb,5\" disk\n", &cells);
    assert_reads("a.tsv", "a\t\"x\n\n\"\"y\"\"\r\nz\"\nb\t\"5\"\" disk\"\n", &cells);
    assert_reads("a.txt", utf16("\u{FEFF}a\t\"1,5\"\r\n", u16::to_le_bytes), &[("a", "1,5")]);
    assert_reads("a.tsv", "a\t\"x\nb\ty\" z\n", &[("a", "\"x"), ("b", "y\" z")]);
}

#[test]
fn options_settle_what_is_ambiguous() {
    let paths = r"C:\temp\new\x64";
    assert_reads("-", format!("{paths}\t\\\\\n"), &[(paths, r"\\")]);
    assert_reads("- --tabs-in-values --no-escapes", "a\\x09\tb\tc\n", &[(r"a\x09", "b\tc")]);
    assert_reads("- --ragged", "ant\nbee\n", &[("ant", ""), ("bee", "")]);
    assert_reads("- --ragged", "a,1\nb,2,3\n", &[("a", "1"), ("b", "2")]);
    assert_reads("- --key 2", "a,b\n", &[("b", "a")]);
    assert_reads("- --delimiter ;", "a;1,5\n", &[("a", "1,5")]);
    assert_reads("- --hex", "0x61\t6A\n", &[("a", "j")]);
    assert_reads("- --whole-row", "a,\"x\"\"\",\n", &[("a", r#"["a","x\"",""]"#)]);
    assert_reads("- --key id --whole-row", "n,id\n1.0,a\n", &[("a", r#"{"n":"1.0","id":"a"}"#)]);

    let object = r#"{"id": 1.50, "tags": [1e3, null]}"#;
    assert_reads("- --key id --value tags", object, &[("1.50", "[1e3, null]")]);
    assert_reads("- --key id --whole-row", object, &[("1.50", object)]);
}

#[test]
fn a_fault_is_named_with_its_line_and_its_remedy() {
    let late = format!("{}k\t1\t2\n", "k\t1\n".repeat(30));
    let mdb = |rest: &str| format!("VERSION=3\n{rest}");
    for (line, text, fault) in [
        ("-", "a\t1\n\nb 2\n", "line 3: \"b 2\" has no tab; --ragged"),
        ("-", "a\t1\t2\n", "line 1: it has 3 fields (\"a\", \"1\", \"2\"); choose with --key"),
        ("-", &late, "line 31: it has 3 fields, and not 2; --ragged"),
        ("-", "a\t1\rb\t2\n", "line 1: it holds a carriage return"),
        ("-", "a\0\t\0b\0\n\0", "line 1: it holds a zero byte; UTF-16"),
        ("a.csv", "Prices\n\nid,price\na,1\n", "a title, give --skip-lines 2"),
        ("a.csv --header", "Prices,\n,\nid,price\na,1\n", "a title, give --skip-lines 2"),
        ("a.tsv", "Prices\t\n\t\na\t1\n", "a title, give --skip-lines 2"),
        ("a.tsv", "\"a\"\t\"1\"\n", "give --format csv to take them off"),
        ("a.csv --key id", "By,me\nid,price\n", "a title, give --skip-lines 1"),
        ("a.csv --key ib", "id,price\n", "no column is named \"ib\"; there are \"id\", \"price\""),
        ("a.csv --key a", "a,a\n", "2 columns are named \"a\""),
        ("a.csv --value 3", "a,b\n", "there is no column 3"),
        ("a.csv --value 3", "a,b,c\nd,e\n", "line 2: it has 2 fields, and not 3; --ragged"),
        ("- --ragged", "ant\nbee, queen\n", "--format tsv to take each whole as a key"),
        ("a.csv", "a;1,5\nb;2,5\n", "give --delimiter"),
        ("a.csv", "a,\"1\n\"\nb,\"2\nc,3\n", "line 3: a quote is opened and never closed"),
        ("a.csv", "a,\"1\"2\n", "line 1: text follows the quote"),
        ("-", "a,\"\t\"\n", "could be tsv or csv; give --format"),
        ("- --hex", "6\t61\n", "line 1: \"6\" is not hexadecimal"),
        ("-", "[{\"key\": 1}]", "line 1: it starts an array"),
        ("-", "{\n\"key\": 1}", "line 1: its object does not end"),
        ("-", "{\"id\":1}", "no field \"key\" among [\"id\"]"),
        ("-", "{\"key\":null,\"value\":1}", "is null"),
        ("- --header", "{\"key\":1}", "--header does not apply to jsonl"),
        ("-", "a ==> b\n", "line 1: \"a ==> b\" is not 0xKEY ==> 0xVALUE"),
        ("-", "0x61 ==> 0x62\nKeys in range: 2\n", "line 2: it counts \"2\" keys, but 1"),
        ("-", &mdb("dupsort=1\ndatabase=tags\nHEADER=END\n"), "\"tags\" has duplicate keys"),
        ("-", &mdb("HEADER=END\n 61\n 62"), "line 4: the dump ends before DATA=END"),
        ("-", &mdb("HEADER=END\n 61\nDATA=END\n"), "line 4: a key has no value"),
        ("-", &mdb("format=print\nHEADER=END\n C:\\temp\n"), "dump again without -p"),
        ("-", "PK\x03\x04", "save its sheet as CSV"),
        ("-", &format!("{}\t1", "k".repeat(65_536)), "line 1: the key has 65536 bytes"),
    ] {
        let error = read(line, text.as_bytes()).unwrap_err();
        assert!(error.contains(fault), "{line}: {error}");
    }
    let half_a_pair = [utf16("\u{FEFF}a\t1\nb", u16::to_le_bytes), vec![0, 0xD8]].concat();
    let error = read("-", &half_a_pair[..]).unwrap_err();
    assert!(error.starts_with("line 2") && error.contains("not valid UTF-16"), "{error}");
}

#[test]
fn what_is_odd_is_stored_as_it_is_and_pointed_out() {
    let listing = format!("VERSION=3\nHEADER=END\n 61\n {}\nDATA=END\n", "00".repeat(48));
    for (text, key, note) in [
        (&b"Key,Value\na,b\n"[..], &b"Key"[..], "on line 1, this looks like a header"),
        (b"name,age\na,1\nb,2\n", b"name", "on line 1, this looks like a header"),
        (b"Report\t\nb\t2\n", b"Report", "on line 1, the value is empty"),
        (b"a,1\nTotal,1\n", b"a", "on line 2, this looks like a row of totals"),
        (b"\"a\"\t1\n", b"\"a\"", "on line 1, a field is in double quotes"),
        (
            b" a, 1\nb, 2\n",
            b" a",
            "on 2 lines, first on line 1, a field starts or ends with a space",
        ),
        (b",1\n", b"", "the key is empty"),
        (b"\xE9,1\n", b"\xE9", "not UTF-8"),
        (b"C:\\bin\\x86\t1\n", b"C:\\bin\x86", "--no-escapes"),
        (b"0x61 ==> 0x62\n", b"a", "may be cut short"),
        (b"VERSION=3\nformat=print\nHEADER=END\n \\\\\n \nDATA=END\n", b"\\", "0.9.24"),
        (b"VERSION=3\nintegerkey=1\nHEADER=END\n 61\n \nDATA=END\n", b"a", "they sort as bytes"),
        (listing.as_bytes(), b"a", "mdb_dump -a"),
    ] {
        let (pairs, notes) = read("-", text).unwrap();
        assert!(pairs[0].0 == key && notes.contains(note), "{}: {notes}", text.escape_ascii());
    }
}

#[test]
fn an_endless_line_is_refused_as_soon_as_it_passes_a_limit() {
    for (line, start, what, most_mib) in [
        ("a.tsv", "", "key", 2),
        ("a.ldb", "0x", "key", 2),
        ("a.mdb", "VERSION=3\nHEADER=END\n ", "key", 2),
        ("a.csv", "k,\"", "value", 131),
    ] {
        let mut rest = io::repeat(b'a').take(most_mib << 20);
        let error = read(line, BufReader::new(start.as_bytes().chain(&mut rest))).unwrap_err();
        assert!(
            error.contains(&format!("the {what} is over the limit")) && rest.limit() > 0,
            "{error}"
        );
    }
}
