//! Files, and the pairs or the errors that they give.

use std::io::{self, Read};
use std::path::Path;

use clap::{Args, Command, FromArgMatches};

use super::{Item, MapSize, Pair, WriteOptions, Writer};

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

/// A file's name and flags, as on the command line.
fn arguments<T: Args + FromArgMatches>(line: &str) -> (&Path, T) {
    let matches = T::augment_args(Command::new("test")).get_matches_from(line.split(' '));
    (Path::new(line.split(' ').next().unwrap()), T::from_arg_matches(&matches).unwrap())
}

fn read(line: &str, input: impl Read) -> Result<Pairs, String> {
    let ((name, options), mut pairs) = (arguments(line), Vec::new());
    let read = super::read(input, name, &options, |item| {
        if let Item::Pair(Pair { key, value, .. }) = item {
            pairs.push((key.into(), value.into()));
        }
        Ok(())
    });
    read.map(|_| pairs).map_err(|error| format!("{error:#}"))
}

/// The text, and whether it needs `--escapes`.
fn write(line: &str, pairs: &Pairs) -> (String, bool) {
    let ((name, options), mut out) = (arguments::<WriteOptions>(line), Vec::new());
    let format = options.format_for(name).unwrap();
    let mut writer = Writer::begin(&mut out, format, &options, None, MapSize::default()).unwrap();
    pairs.iter().for_each(|(key, value)| writer.pair(key, value, None).unwrap());
    let has_escapes = writer.has_escapes();
    writer.end().unwrap();
    (String::from_utf8(out).unwrap(), has_escapes)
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
    assert_eq!(read(line, text.as_ref()), Ok(pairs(expected)), "{line}: {shown}");
}

#[track_caller]
fn assert_refuses(line: &str, text: impl AsRef<[u8]>, fault: &str) {
    let outcome = read(line, text.as_ref());
    let shown = text.as_ref().escape_ascii();
    assert!(outcome.as_ref().is_err_and(|it| it.contains(fault)), "{line}: {shown}: {outcome:?}");
}

/// The reading must stop at line `number` and name each answer, and each must give its pairs.
#[track_caller]
fn assert_asks(
    line: &str,
    text: impl AsRef<[u8]>,
    number: u64,
    answers: &[(&str, &[(&str, &str)])],
) {
    assert_refuses(line, &text, &format!("line {number}: "));
    for (answer, expected) in answers {
        assert_refuses(line, &text, answer);
        assert_reads(&format!("{line} {answer}"), &text, expected);
    }
}

#[test]
fn any_bytes_come_back_from_every_format_and_hold_no_control_code() {
    let pieces =
        b"\\ x 0 9 5c \t \n \r \0 \xFF\xFE \xC2 \x9B \x7F \xEF\xBB\xBF \" , ; | ' = - { sep= # key value Total";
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
        ("a.csv --header", " --header"),
        ("a.csv --live-formulas", ""),
        ("a.jsonl", ""),
        ("a.jsonl --hex", ""),
        ("a.mdb", ""),
        ("a.mdb --printable", " --escapes"),
        ("a.ldb", ""),
    ] {
        // Most files are short, since much hangs on how one starts.
        for length in [1; 300].into_iter().chain([0, 2, 3, 5000]) {
            let pairs: Pairs = (0..length).map(|_| (field(), field())).collect();
            let (text, has_escapes) = write(written, &pairs);
            let controls = text.replace("\r\n", "").replace(['\t', '\n'], "");
            assert!(!controls.contains(char::is_control), "{written}: {text:?}");

            let name = written.split(' ').next().unwrap();
            let given = format!("{given}{}", if has_escapes { " --escapes" } else { "" });
            let found = read(&format!("{name}{given} --verbatim"), text.as_bytes());
            assert_eq!(found, Ok(pairs.clone()), "{written}: {text:?}");
            // With less to go by, the pairs are read rightly, or an option is asked for.
            let bare = given.replace(" --escapes", "");
            for line in
                [format!("-{given} --verbatim"), format!("-{bare}"), format!("{name}{bare}")]
            {
                match read(&line, text.as_bytes()) {
                    Ok(found) => assert_eq!(found, pairs, "{written}, {line}: {text:?}"),
                    Err(_) if pairs.is_empty() => {}
                    Err(error) => assert!(error.contains("give --"), "{text:?}: {error}"),
                }
            }
        }
    }
}

#[test]
fn each_format_is_written_as_its_readers_expect() {
    let pairs = vec![(r#"C:\temp "é""#.into(), b"=1,\n".to_vec()), (vec![0xFF], b"-7".to_vec())];
    for (line, expected) in [
        ("-", "C:\\temp \"é\"\t=1,\\x0a\n\\xff\t-7\n"),
        ("a.csv --header", "key,value\n\"C:\\temp \"\"é\"\"\",\"'=1,\n\"\n\\xff,-7\n"),
        ("a.csv --live-formulas", "\"C:\\temp \"\"é\"\"\",\"=1,\n\"\n\\xff,-7\n"),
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
        assert_eq!(write(line, &pairs).0, expected);
    }
}

#[test]
fn a_csv_dump_keeps_formulas_as_text_and_numbers_as_numbers() {
    for formula in ["=1+1", "+1", "-1+1", "-A1", "@SUM(A1)", " =1", "-inf", "'=1"] {
        let written = write("a.csv", &pairs(&[(formula, formula)]));
        assert_eq!(written, (format!("'{formula},'{formula}\n"), true));
        assert_reads("a.csv --escapes", &written.0, &[(formula, formula)]);
        assert_reads("a.csv --formulas-as-text", &written.0, &[(formula, formula)]);
    }
    for plain in ["-5", "-0.5", "-.5", "-1.5e-3", "a=1", "'tis"] {
        assert_eq!(write("a.csv", &pairs(&[("k", plain)])), (format!("k,{plain}\n"), false));
    }
}

#[test]
fn a_dump_whose_first_pair_looks_like_a_header_does_not_lose_it() {
    let both = [("key", "value"), ("pear", "green")];
    for name in ["a.tsv", "a.csv"] {
        assert_asks(name, write(name, &pairs(&both)).0, 2, &[("--no-header", &both)]);
    }
    assert_asks("-", "key\tvalue\n", 1, &[("--no-header", &both[..1]), ("--header", &[])]);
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
        ("a.tsv --format csv", "É;007\n😀;1,5\n"),
        ("a.csv", "sep=|\nÉ|007\n😀|1,5\n"),
        ("-", "sep=|\nÉ|007\n😀|1,5\n"),
        ("a.tsv", "key\tvalue\nÉ\t007\n😀\t1,5\n"),
        ("a.csv", "VALUE ;note;Key\n007;x;É\n1,5;;😀\n"),
        ("a.csv", "É;007\n\u{FEFF}😀;1,5\n"),
        ("a.csv --key a --value b", "a;b;c\nÉ;007\n😀;1,5;x\n"),
        ("a.json", "[{\"key\":\"É\",\"value\":\"007\"},{\"key\":\"😀\",\"value\":\"1,5\"}]\n"),
        (
            "-",
            "[\n\t{\"key\": \"É\",\n\"value\": \"007\"} ,\n{\"key\":\"😀\",\"value\":\"1,5\"}\n]\n[]\n",
        ),
        ("-", "0xC389 : 0x303037\n0xF09F9880 : 0x312C35\nEND\n"),
        ("a.csv", "sep=;\nÉ;007\n😀;1,5\n"),
        ("-", "É;007;\n😀;1,5;\n"),
        ("- --header", "Value ,x,KEY\n007,,É\n\"1,5\",y,😀\n"),
        ("- --skip-lines 2 --key id --value 3", "A title\n\nid;x;y\nÉ;;007\n😀;;1,5\n"),
        (
            "-",
            "{\"key\":\"É\",\"value\":\"007\"}\n \n{\"value\":\"1,5\",\"key\":\"\\ud83d\\ude00\"}\n",
        ),
        ("-", "0xC389 ==> 0x303037\n0xf09f9880 : 0x312C35\nKeys in range: 2\n"),
        (
            "a.txt --escapes",
            "VERSION=3\nformat=print\nHEADER=END\n \\c3\\89\n 007\n 😀\n 1,5\nDATA=END\n",
        ),
    ] {
        let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        for saved in [
            text.into(),
            text.trim_end_matches('\n').into(),
            text.replace('\n', "\r").into(),
            text.replace('\n', "\r\r\n").into(),
            utf16(&windows, u16::to_le_bytes),
            utf16(&windows, u16::to_be_bytes),
            windows.into(),
        ] {
            assert_reads(line, saved, &clean);
        }
    }
}

#[test]
fn quotes_hold_line_breaks_and_in_tsv_they_are_asked_about() {
    let cells = [("a", "x\n\n\"y\"\r\n#z"), ("b", "5\" disk")];
    assert_reads("a.csv", "a,\"x\n\n\"\"y\"\"\r\n#z\"\nb,5\" disk\n", &cells);
    let sheet = "a\t\"x\n\n\"\"y\"\"\r\n#z\"\nb\t\"5\"\" disk\"\n";
    assert_asks("a.tsv", sheet, 1, &[("--format csv", &cells)]);
    let (bare, quoted) = ([("a", "x"), ("b", "y,z")], [("a", "x"), ("b", "\"y,z\"")]);
    let text = "\u{FEFF}a\tx\r\nb\t\"y,z\"\r\n";
    for saved in [text.into(), utf16(text, u16::to_le_bytes)] {
        assert_asks("a.txt", saved, 2, &[("--format csv", &bare), ("--format tsv", &quoted)]);
    }
    assert_reads("a.tsv", "a\t\"x\" y\nb\ty\" z\n", &[("a", "\"x\" y"), ("b", "y\" z")]);
}

#[test]
fn what_could_be_an_escape_is_asked_about() {
    for (line, text) in [("a.csv", "CORP\\xcarter,C:\\x86\n"), ("-", "CORP\\xcarter\tC:\\x86\n")] {
        assert_asks(line, text, 1, &[("--no-escapes", &[(r"CORP\xcarter", r"C:\x86")])]);
        let decoded = vec![(b"CORP\xCArter".to_vec(), b"C:\x86".to_vec())];
        assert_eq!(read(&format!("{line} --escapes"), text.as_bytes()), Ok(decoded));
    }
    let row = |text| [("a", text)];
    let answers = [("--escapes", &row("=1")[..]), ("--no-escapes", &row("'=1"))];
    assert_asks("a.csv", "a,'=1\n", 1, &answers);
    let answers =
        [("--escapes", &row(r#"["a","\t"]"#)[..]), ("--no-escapes", &row(r#"["a","\\x09"]"#))];
    assert_asks("a.csv --whole-row", "a,\\x09\n", 1, &answers);
    assert_asks("-", "\\x\t\n", 1, &[("--escapes", &[("", "")]), ("--no-escapes", &[(r"\x", "")])]);
    let printed = "VERSION=3\nformat=print\nHEADER=END\n a\n \\\\\\09\nDATA=END\n";
    assert_asks("-", printed, 5, &[("--escapes", &row("\\\t"))]);
    assert_reads("a.csv --key 1 --value 2", "a,b,C:\\x86\n", &row("b"));
}

#[test]
fn a_row_that_could_be_a_header_or_a_title_is_asked_about() {
    let fruit = [("fig", "3"), ("pear", "€4.50")];
    for first in [("fruit", "cost"), ("", "7"), ("name", "price")] {
        let text = format!("{},{}\nfig,3\npear,€4.50\n", first.0, first.1);
        assert_asks("a.csv", &text, 1, &[("--header", &fruit)]);
        assert_refuses("a.csv", &text, "--no-header");
        assert_reads("a.csv --no-header --keep empty-keys", &text, &[first, fruit[0], fruit[1]]);
    }
    let titled = [("Q1 2024", ""), fruit[0]];
    let answers = [("--skip-lines 2", &titled[1..]), ("--no-header", &titled)];
    assert_asks("a.csv", "Q1 2024,\n,\nfig,3\n", 1, &answers);
    assert_asks("a.csv", "Name,City\nAda,Rome\n", 1, &[("--header", &[("Ada", "Rome")])]);
    for top in ["Report,\n,\nfruit,cost", "By,me\nOn,Monday\nkey,value"] {
        let text = format!("{top}\nfig,3\npear,€4.50\n");
        assert_asks("a.csv", text, 1, &[("--skip-lines 2 --header", &fruit)]);
    }
    assert_reads("a.csv", "name,Ada\ncity,Rome\n", &[("name", "Ada"), ("city", "Rome")]);
    assert_reads("a.csv --no-header", "key,value\na,b\n", &[("key", "value"), ("a", "b")]);
}

#[test]
fn clutter_is_asked_about_and_then_dropped_or_kept() {
    let clean = [("a", "1"), ("b", "2")];
    for (kind, text, number, kept) in [
        ("comments", "a,1\n#x,\"9\"\nb,2\n", 2, &[clean[0], ("#x", "9"), clean[1]][..]),
        ("headers", "key,value\na,1\nKey,Value\nb,2\n", 3, &[clean[0], ("Key", "Value"), clean[1]]),
        ("totals", "a,1\nb,2\nTotal,3\n\n", 3, &[clean[0], clean[1], ("Total", "3")]),
        ("empty-keys", "a,1\n,9\nb,2\n", 2, &[clean[0], ("", "9"), clean[1]]),
        ("spaces", "a,1\nb , \"2\"\n", 2, &[clean[0], ("b ", " \"2\"")]),
    ] {
        let (drop, keep) = (format!("--drop {kind}"), format!("--keep {kind}"));
        assert_asks("a.csv", text, number, &[(&drop, &clean), (&keep, kept)]);
    }
    assert_reads("- --drop comments", "# By me, \"today\n\na\t1\nb\t2\n", &clean);
    assert_reads("-", "Total\t1\nb\t2\n", &[("Total", "1"), clean[1]]);
    assert_refuses("- --drop spaces --keep spaces", "a,1", "conflict");
}

#[test]
fn text_that_is_not_utf8_needs_its_encoding() {
    let answer = ("--encoding windows-1252", &[("tea", "€2"), ("café", "€3")][..]);
    assert_refuses(
        "a.csv",
        b"tea,2\ncaf\xE9,3\n",
        "line 2: \"caf\\xe9,3\" is not valid UTF-8; give",
    );
    for (line, text) in [
        ("a.csv", &b"tea,\x802\ncaf\xE9,\x803\n"[..]),
        (
            "a.json",
            b"[{\"key\":\"tea\",\"value\":\"\x802\"},{\"key\":\"caf\xE9\",\"value\":\"\x803\"}]",
        ),
    ] {
        assert_refuses(line, text, "--encoding");
        assert_reads(&format!("{line} {}", answer.0), text, answer.1);
    }
    let bytes = vec![(b"\xE9".to_vec(), b"\0".to_vec())];
    assert_eq!(read("- --encoding bytes", &b"\xE9\t\0\n"[..]), Ok(bytes));
    assert_reads("- --encoding windows-1252", "\u{FEFF}é,\u{FFFD}\n", &[("é", "\u{FFFD}")]);
    let unmarked = utf16("a\tb\n", u16::to_le_bytes);
    assert_asks("-", unmarked, 1, &[("--encoding utf-16le", &[("a", "b")])]);

    let half_a_pair = [utf16("\u{FEFF}a\t1\nb\t", u16::to_le_bytes), vec![0, 0xD8]].concat();
    assert_refuses("-", half_a_pair, "line 2: \"b\\x09\u{FFFD}\" is not valid UTF-16LE");
    assert_refuses("- --encoding shift_jis", b"a\t\x82\n", "is not valid Shift_JIS");
}

#[test]
fn a_rocksdb_scan_must_be_whole_and_of_a_database_that_ldb_can_read() {
    let scan = |option: &str, end: &str| {
        format!(
            "# This is a RocksDB option file.\n[CFOptions \"default\"]\n  {option}\n0x61 : 0x62{end}"
        )
    };
    for option in
        ["merge_operator=nullptr", r"merge_operator={id=StringAppendOperator;delimiter=\:;}"]
    {
        assert_reads("-", scan(option, "\nEND\n"), &[("a", "b")]);
    }
    assert_asks("-", scan("a=b", "\n"), 5, &[("--verbatim", &[("a", "b")])]);
    assert_refuses("-", scan("a=b", ""), "line 4: the input is cut short");
    assert_refuses("- --format ldb", "", "may be cut short");
    assert_refuses("-", scan("merge_operator=Counter", "\nEND\n"), "line 3: `ldb` may lack");
    let ttl = "compaction_filter_factory={id=TtlCompactionFilterFactory;ttl=0;}";
    assert_refuses("-", scan(ttl, "\nEND\n"), "line 3: `ldb` adds a timestamp");
}

#[test]
fn an_lmdb_dump_must_have_all_that_mdb_stat_counts() {
    let stat = |main, named| {
        format!(
            "Status of Main DB\n  Tree depth: 1\n  Entries: {main}\nStatus of x\n  Entries: {named}\n"
        )
    };
    let named = "VERSION=3\ndatabase=x\nHEADER=END\n 61\n 62\nDATA=END\n";
    let listing = [1_u64 << 48, 0, 1, 0, 1, 3].map(|word| hex::encode(word.to_le_bytes())).concat();
    let main =
        &format!("VERSION=3\nintegerkey=1\nHEADER=END\n 63\n 64\n 78\n {listing}\nDATA=END\n");
    assert_reads("-", stat(1, 1) + named, &[("a", "b")]);
    assert_reads("-", stat(2, 1) + named + main, &[("a", "b"), ("c", "d")]);
    assert_refuses(
        "-",
        stat(1, 2) + named,
        "counts 2 entries in the database \"x\", but the dump has 1",
    );
    assert_refuses("-", stat(2, 1) + named, "pairs in the main database, which the dump lacks");
    assert_refuses("-", stat(2, 1) + main, "pairs in the database \"x\", which the dump lacks");
    assert_refuses("-", main, "line 7: \"x\" seems to be a named database");
    assert_eq!(read("- --verbatim", main.as_bytes()).unwrap().len(), 2);
    assert_refuses("- --format mdb", "", "cut short");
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
    assert_reads("- --key id --whole-row", format!("[ {object} ]"), &[("1.50", object)]);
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
        ("-", "a\0\t\0b\0\n\0", "line 1: it holds a zero byte; if the file is UTF-16"),
        ("a.csv", "Prices\n\nid,price\na,1\n", "a title, give --skip-lines 2"),
        ("a.csv --header", "Prices,\n,\nid,price\na,1\n", "a title, give --skip-lines 2"),
        ("a.tsv", "Prices\t\n\t\na\t1\n", "a title (\"Prices\", \"\"); give --skip-lines 2"),
        (
            "a.tsv",
            "a;1\n",
            "has no tab; --ragged takes it as a key with no value, and --format csv",
        ),
        ("a.csv", "a,1\rb,2\n", "line 1: it holds a carriage return"),
        ("a.csv", "a,\"1\"2\"\n", "line 1: text follows the quote"),
        ("a.csv --no-header --key a", "a,b\n", "a column has only a number"),
        ("a.csv --whole-row", "a,b,c\nd,e\n", "line 2: it has 2 fields, and not 3"),
        ("a.csv", &",".repeat(65_536), "more than 65536 fields"),
        ("- --key n --value color", "{\"n\":1,\"color_hex\":\"00ff\"}", "no field \"color\""),
        ("-", "[{\"key\":1,\"value\":2},\n{\"key\":", "line 2: the file ends inside its array"),
        ("-", "[{\"key\":1,\"value\":2}", "a comma or the array's end is missing"),
        ("-", "[\n\n{\"key\" 1}]", "line 3: its object is not valid JSON"),
        ("a.json", "[[1, 2]]", "\"[1, 2]\" is not a JSON object"),
        ("a.tsv", "\"a\"\t\"1\"\n", "give --format csv to take them off"),
        ("a.csv --key id", "By,me\nid,price\n", "a title, give --skip-lines 1"),
        ("a.csv --key ib", "id,price\n", "no column is named \"ib\"; there are \"id\", \"price\""),
        ("a.csv --key a", "a,a\n", "2 columns are named \"a\""),
        ("a.csv --value 3", "a,b\n", "there is no column 3"),
        ("a.csv --value 3", "a,b,c\nd,e\n", "line 2: it has 2 fields, and not 3; --ragged"),
        ("- --ragged", "ant\nbee, queen\n", "--format tsv to take each whole as a key"),
        ("a.csv", "a;1,5\nb;2,5\n", "give --delimiter"),
        ("a.csv", "a,\"1\n\"\nb,\"2\nc,3\n", "line 3: a quote is opened and never closed"),
        ("a.csv", &format!("a,1\n\u{FEFF}b,\"{}\n", "x".repeat((1 << 20) - 7)), "never closed"),
        ("a.csv", "a,\"1\"2\n", "line 1: text follows the quote"),
        ("-", "a,\"\t\"\n", "could be tsv or csv; give --format"),
        ("- --hex", "6\t61\n", "line 1: \"6\" is not hexadecimal"),
        ("-", "{\n\"key\": 1}", "line 1: its object does not end"),
        ("-", "{\"id\":1}", "no field \"key\" among [\"id\"]"),
        ("-", "{\"key\":null,\"value\":1}", "is null"),
        ("- --header", "{\"key\":1}", "--header does not apply to jsonl"),
        ("-", "a ==> b\n", "line 1: \"a ==> b\" is not 0xKEY : 0xVALUE"),
        ("-", "0x61 ==> 0x62\nKeys in range: 2\n", "line 2: it says \"Keys in range: 2\", but 1"),
        ("-", &mdb("dupsort=1\ndatabase=tags\nHEADER=END\n"), "\"tags\" has duplicate keys"),
        ("-", &mdb("HEADER=END\n 61\n 62"), "line 4: the dump ends before DATA=END"),
        ("-", &mdb("HEADER=END\n 61\nDATA=END\n"), "line 4: a key has no value"),
        ("-", &mdb("format=print\nHEADER=END\n C:\\temp\n"), "dump again without -p"),
        ("-", "PK\x03\x04", "save its sheet as CSV"),
        ("-", &format!("{}\t1", "k".repeat(65_536)), "line 1: the key has 65536 bytes"),
    ] {
        assert_refuses(line, text, fault);
    }
    for (start, tool) in
        [(&b"\xFD7zXZ\0\0"[..], "xzcat"), (b"BZh91AY&SY", "bzcat"), (b"\x1F\x8B", "zcat")]
    {
        assert_refuses("a.csv", start, tool);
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
        let error = read(line, start.as_bytes().chain(&mut rest)).unwrap_err();
        assert!(
            error.contains(&format!("the {what} is over the limit")) && rest.limit() > 0,
            "{error}"
        );
    }
}

/// The expiry that a line gives with these fields besides its key and its value.
fn expiry(line: &str, fields: &str) -> Result<Option<String>, String> {
    let (text, mut expiry) = (format!(r#"{{"id":1,"key":"k","value":"v",{fields}}}"#), None);
    let (name, options) = arguments(line);
    let read = super::read(text.as_bytes(), name, &options, |item| {
        if let Item::Pair(pair) = item {
            expiry = pair.expiry.map(super::expiry::show);
        }
        Ok(())
    });
    read.map(|_| expiry).map_err(|error| format!("{error:#}"))
}

#[test]
fn an_expiry_is_a_time_with_its_zone() {
    let of = |json: &str| expiry("a.jsonl", &format!(r#""key_expiry":{json}"#));
    for (json, time) in [
        (r#""2030-01-31T12:00:00Z""#, Some("2030-01-31T12:00:00Z")),
        (r#""2030-01-31 07:00:00.5-05:00""#, Some("2030-01-31T12:00:00.500Z")),
        (r#""2030-01-31t13:00:00\u002B01:00 ""#, Some("2030-01-31T12:00:00Z")),
        (r#""2554-07-21T23:34:33.709551613Z""#, Some("2554-07-21T23:34:33.709551613Z")),
        (r#""2030-01-31T17:30:00+0530""#, Some("2030-01-31T12:00:00Z")),
        (r#""2030-01-31 12:00:00 UTC""#, Some("2030-01-31T12:00:00Z")),
        ("null", None),
        (r#""""#, None),
    ] {
        assert_eq!(of(json), Ok(time.map(String::from)), "{json}");
    }
    for (json, fault) in [
        (r#""2030-01-31T12:00:00""#, "with its zone"),
        (r#""2030-01-31""#, "with its zone"),
        (r#""01/02/2030""#, "with its zone"),
        (r#""2030-02-30T12:00:00Z""#, "with its zone"),
        ("1896091200", "with its zone"),
        ("false", "with its zone"),
        (r#""0001-01-01T00:00:00Z""#, "null for no expiry"),
        (r#""1970-01-01T00:00:00Z""#, "null for no expiry"),
        (r#""2554-07-21T23:34:33.709551614Z""#, "null for no expiry"),
    ] {
        let found = of(json).unwrap_err();
        assert!(found.starts_with("line 1: in \"key_expiry\"") && found.contains(fault), "{found}");
    }
}

#[test]
fn no_other_field_makes_a_pair_expire() {
    let time = r#""2030-01-31T12:00:00Z""#;
    for name in ["expiry", "expires", "expires_at", "ttl"] {
        assert_eq!(expiry("a.jsonl", &format!(r#""{name}":{time}"#)), Ok(None));
    }
    let field = format!(r#""key_expiry":{time}"#);
    assert_eq!(expiry("a.jsonl --key id", &field), Ok(None));
    assert!(expiry("a.jsonl --whole-row", &field).unwrap().is_some());
}
