//! Edge cases of cursors and iterators, from the files in `tests/cases`.
//!
//! `tests/cases/README.md` describes their format.

mod layout;
mod moves;
mod notation;

use std::path::Path;

use remix_db::Result;

use layout::Layers;
use moves::Reader;

/// A line without its comment, and its number.
type Line<'a> = (usize, &'a str);

fn run_case(lines: &[Line<'_>], at: &mut usize) -> Result<()> {
    let (mut layers, mut reader) = (Layers::new()?, None);
    let (mut layout, mut checks) = (None, 0);
    for &(number, line) in lines {
        *at = number;
        let (command, expected) = line.split_once("=>").map_or((line, None), |(a, b)| (a, Some(b)));
        let (verb, arguments) = command.trim().split_once(' ').unwrap_or((command.trim(), ""));
        match (verb, expected) {
            ("layout", None) => layout = Some((number, arguments)),
            ("cursor" | "range" | "keys", None) => {
                reader = Some(Reader::new(verb, &layers.db, &notation::range(arguments)));
            }
            ("walk", Some(keys)) => moves::walk(&layers.db, &notation::range(arguments), keys)?,
            (_, Some(key)) => reader.as_mut().expect("no reader").check(verb, arguments, key)?,
            (_, None) => layers.change(verb, arguments)?,
        }
        checks += usize::from(expected.is_some());
    }
    assert!(checks > 0, "the case expects nothing");
    drop(reader);
    let (number, layout) = layout.expect("the case has no `layout` line");
    *at = number;
    layers.check_layout(layout)
}

#[test]
fn every_case_in_the_folder_holds() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("cases");
    let (mut cases, mut failures) = (0, Vec::new());
    for name in crate::support::file_names(&folder).iter().filter(|name| name.ends_with(".txt")) {
        let text = std::fs::read_to_string(folder.join(name)).unwrap();
        let lines = (1..).zip(text.lines().map(|line| line.split('#').next().unwrap().trim()));
        let lines: Vec<Line<'_>> = lines.filter(|(_, line)| !line.is_empty()).collect();
        for case in lines.chunk_by(|_, (_, next)| !next.starts_with("case ")) {
            let (mut at, title) = case[0];
            assert!(title.starts_with("case "), "{name}:{at}: expected `case`");
            let run = std::panic::AssertUnwindSafe(|| run_case(&case[1..], &mut at).unwrap());
            if std::panic::catch_unwind(run).is_err() {
                failures.push(format!("{name}:{at}: {title}"));
            }
            cases += 1;
        }
    }
    assert!(cases > 0 && failures.is_empty(), "of {cases} cases, these failed: {failures:#?}");
}
