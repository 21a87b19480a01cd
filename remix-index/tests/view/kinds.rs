//! Operands and expiring entries: how tables store them, and that views take them for live keys.

use remix_index::{
    Bytewise, Compression, Cursor, Damage, Entry, Kind, MAX_OPERANDS_BYTES, MAX_VALUE_BYTES,
    PAGE_BYTES, RemixBuilder, Run, Table, TableBuilder, TableError, Visit, check_run,
};

use crate::support::case::codecs;
use crate::support::frame::{Frame, seal};
use crate::support::probe::{Event, Probe};
use crate::support::shapes::{LIVE_KINDS, table_around};
use crate::table_format::{damage, owned, read_all};

const TIME: &[u8; Kind::EXPIRY_BYTES] = b"\x01\x02\x03\x04\x05\x06\x07\x08";

fn table_of(id: u64, codec: Compression, entries: &[Entry<'_>]) -> Vec<u8> {
    let mut builder = TableBuilder::new(id).compression(codec).unwrap();
    entries.iter().for_each(|&entry| builder.add(entry).unwrap());
    builder.finish()
}

/// A plain table with the id 2, whose one block has these entries as they are stored.
fn plain_table_around(entries: &[&[u8]]) -> Vec<u8> {
    let (mut block, mut offset) = (Vec::new(), 4 + 2 * (entries.len() + 1));
    for bytes in [0].into_iter().chain(entries.iter().map(|entry| entry.len())) {
        offset += bytes;
        block.extend((offset as u16).to_le_bytes());
    }
    block.extend(entries.concat());
    let numbers = [entries.len(), 0, 1, entries.concat().len() / entries.len()];
    let header = [numbers.map(|it| (it as u32).to_le_bytes()).as_flattened(), &[0]].concat();
    let (body, sections) = Default::default();
    let mut table = Frame { body, header, sections, file_id: 2, version: 2, magic: *b"REMIXTBL" };
    table.push_page(1, 1, 4, &block);
    table.push_page(2, 1, 4, &[entries.len() as u8]);
    table.to_file()
}

#[test]
fn each_kind_is_laid_out_as_documented() {
    let (value, reference) = ([TIME, &b"dry"[..]].concat(), [TIME, &b"\x07\0"[..]].concat());
    let entries = [
        Entry::new(b"a", b"+1").with_kind(Kind::Operand),
        Entry::new(b"b", b"\x01\x01x").with_kind(Kind::Operands),
        Entry::new(b"c", &value).with_kind(Kind::Expiring),
        Entry::new(b"dd", &reference).with_kind(Kind::ExpiringReference),
    ];
    let expected = plain_table_around(&[
        b"\xF3\x01\0a+1",
        b"\xF4\x01\0b\x01\x01x",
        b"\xF5\x01\0c\x01\x02\x03\x04\x05\x06\x07\x08dry",
        b"\xF6\x02\0dd\x01\x02\x03\x04\x05\x06\x07\x08\x07\0",
    ]);
    assert!(table_of(2, Compression::None, &entries) == expected);
    assert_eq!(read_all(expected), Ok(entries.map(owned).into()));
}

#[test]
fn columns_give_each_of_these_kinds_a_byte() {
    for (code, kind) in (3..).zip(&LIVE_KINDS[2..]) {
        let entries = [Entry::new(b"fig", TIME).with_kind(*kind), Entry::new(b"figs", b"")];
        let columns = [&b"\x02\x01\0\x0F"[..], &[code], b"fig\0\x04s", TIME, b"\0\0"].concat();
        let mut expected = table_around(2, 0x10, columns.len(), &columns);
        assert_eq!(read_all(expected.to_file()), Ok(entries.map(owned).into()));
        // So few bytes do not shrink, and are stored as they are.
        for &codec in &codecs()[1..] {
            (expected.header[12], expected.header[16]) = ((14 + 5) / 2, codec.code());
            assert!(table_of(2, codec, &entries) == expected.to_file(), "{codec}, {kind:?}");
        }
    }
}

#[test]
fn a_reserved_kind_and_a_time_that_is_cut_short_are_damage() {
    for code in 3..16 {
        for value in [&TIME[..7], TIME] {
            let plain = plain_table_around(&[&[&[0xF0 + code, 1, 0, b'a'], value].concat()]);
            let columns = [&[1, 0, 0, 7, code, b'a', value.len() as u8], value].concat();
            let compressed = table_around(1, 0x10, columns.len(), &columns).to_file();
            for file in [plain, compressed] {
                if code < 5 || (code < 7 && value == TIME) {
                    let kind = LIVE_KINDS[usize::from(code) - 1];
                    assert_eq!(read_all(file), Ok(vec![(kind, b"a".into(), value.into())]));
                } else {
                    assert_eq!(damage(file), Damage::DataBlock, "{code}, {value:?}");
                }
            }
        }
    }
}

#[test]
fn a_jumbo_entry_whose_time_is_cut_short_is_damage() {
    let key = [b'k'; 5000];
    let entry = Entry::new(&key, TIME).with_kind(Kind::Expiring);
    let mut file = table_of(2, Compression::None, &[entry]);
    file[8..12].copy_from_slice(&(3 + 5000 + 7_u32).to_le_bytes());
    seal(2, 4, &mut file[4..PAGE_BYTES]);
    seal(2, 0, &mut file[..2 * PAGE_BYTES]);
    let table = Table::open(&file[..], file.len() as u64).unwrap();
    assert!(table.key(table.first(), &mut <_>::default()).is_err());
    assert_eq!(damage(file), Damage::DataBlock);
}

#[test]
fn a_key_read_alone_has_its_time_or_its_whole_reference() {
    let value = [&TIME[..], &[9; 9000]].concat();
    // The entry starts 12 bytes into its block, and has 3 before its key.
    let room = PAGE_BYTES - 12 - 3;
    for codec in codecs() {
        for kind in LIVE_KINDS {
            for key_bytes in [1, room - 8, room - 7, room, room + 1] {
                let key = vec![b'k'; key_bytes];
                let entry = Entry::new(&key, &value).with_kind(kind);
                let table = Probe::new(table_of(1, codec, &[entry])).open_table().unwrap();
                let needed = match kind {
                    Kind::Reference | Kind::ExpiringReference => value.len(),
                    Kind::Expiring => TIME.len(),
                    _ => 0,
                };
                let is_partial = codec == Compression::None && key_bytes + needed <= room;
                let expected = if is_partial { &value[..needed] } else { &value };
                table.source().take_events();
                let (at, state) = (table.first(), &mut <_>::default());
                let case = format!("{codec}, {kind:?}, {key_bytes}");
                assert!(table.key(at, state) == Ok(Entry::new(&key, expected).with_kind(kind)));

                let has_read_all =
                    table.source().take_events().contains(&Event::Load(0..table.data_bytes()));
                assert_eq!(has_read_all, !is_partial, "{case}");
                assert!(table.entry(at, state) == Ok(entry), "{case}");
            }
        }
    }
}

#[test]
fn a_table_with_any_of_these_kinds_is_of_version_2() {
    for codec in codecs() {
        for &kind in &LIVE_KINDS[2..] {
            for value in [&TIME[..], &[1; 5000]] {
                let file = table_of(1, codec, &[Entry::new(b"a", value).with_kind(kind)]);
                assert_eq!(Frame::parse(&file).version, 2, "{codec}, {kind:?}");
            }
        }
    }
}

#[test]
fn each_kind_is_held_to_its_own_limits() {
    // These pages are never touched, and so take no memory.
    let zeros = vec![0; MAX_OPERANDS_BYTES + 1];
    let entry = |kind, bytes| Entry::new(b"a", &zeros[..bytes]).with_kind(kind);
    let mut builder = TableBuilder::new(1);
    for (kind, most) in [
        (Kind::Operand, MAX_VALUE_BYTES),
        (Kind::Operands, MAX_OPERANDS_BYTES),
        (Kind::Expiring, MAX_VALUE_BYTES + TIME.len()),
        (Kind::ExpiringReference, MAX_VALUE_BYTES + TIME.len()),
    ] {
        assert_eq!(builder.add(entry(kind, most + 1)), Err(TableError::ValueTooLong(most + 1)));
    }
    for kind in [Kind::Expiring, Kind::ExpiringReference] {
        assert_eq!(builder.add(entry(kind, TIME.len() - 1)), Err(TableError::NoExpiry));
    }
    assert!(builder.finish() == TableBuilder::new(1).finish());

    for entry in [
        entry(Kind::Expiring, MAX_VALUE_BYTES + TIME.len()),
        entry(Kind::Operands, MAX_VALUE_BYTES + (1 << 20)),
    ] {
        let file = table_of(1, Compression::None, &[entry]);
        let table = Table::open(&file[..], file.len() as u64).unwrap();
        assert!(table.entry(table.first(), &mut <_>::default()) == Ok(entry));
    }
}

#[test]
fn a_view_takes_every_kind_but_a_tombstone_for_a_live_key() {
    let keys = Vec::from_iter((0..700_u32).map(u32::to_be_bytes));
    let value = [&TIME[..], &[9; 5000]].concat();
    // Each kind lies over each other, and a few entries are jumbo.
    let entry = |number: usize, kind: usize| match LIVE_KINDS.get(kind % 7) {
        Some(&kind) => {
            let bytes = if number.is_multiple_of(50) { value.len() } else { 8 + number % 3 };
            Entry::new(&keys[number], &value[..bytes]).with_kind(kind)
        }
        None => Entry::tombstone(&keys[number]),
    };
    let older = Vec::from_iter((0..700).map(|number| entry(number, number / 7)));
    let newer = Vec::from_iter((0..700).map(|number| entry(number, number)));
    let live = Vec::from_iter(newer.iter().copied().filter(|it| it.kind != Kind::Tombstone));
    for codec in codecs() {
        let open = |(id, entries)| Probe::new(table_of(id, codec, entries)).open_table().unwrap();
        let runs = [(1, &older[..]), (2, &newer)].map(open);
        check_run(&runs[1], &open((2, &newer)), Bytewise).unwrap();
        let index = Probe::new(RemixBuilder::new(3).build(&runs).unwrap());
        let (view, mut cursor) =
            (index.open_view(&runs, Bytewise).unwrap(), Cursor::new(Visit::Live));
        assert_eq!(view.live_keys(), live.len() as u64);
        for &expected in &live {
            assert_eq!(cursor.next(&view), Ok(true));
            assert!(cursor.entry(&view) == Ok(Some(expected)), "{codec}");
        }
        assert_eq!(cursor.next(&view), Ok(false));
    }
}
