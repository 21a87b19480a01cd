//! Value files: their stored bytes, round trips, and damage.

use std::ops::Range;

use fastrand::Rng;
use remix_index::values::{ValueFile, ValueFileBuilder, ValueId, ValuePlace};
use remix_index::{BlockSource, Compression, Damage, FileError, TableError};

use crate::support::case::codecs;
use crate::support::frame::{Frame, Section, seal};
use crate::support::probe::{Injected, Probe};

const FILE_ID: u64 = 9;
const REQUIRED: u16 = 1;

#[derive(Clone, PartialEq)]
struct Value {
    id: ValueId,
    key: Vec<u8>,
    bytes: Vec<u8>,
}

fn id(origin: u64, slot: u32) -> ValueId {
    ValueId { origin, slot }
}

fn value(id: ValueId, bytes: impl Into<Vec<u8>>) -> Value {
    Value { id, key: format!("{}/{}", id.origin, id.slot).into(), bytes: bytes.into() }
}

/// With the ids that a first write gives.
fn numbered(contents: impl IntoIterator<Item = Vec<u8>>) -> Vec<Value> {
    (0..).zip(contents).map(|(slot, bytes)| value(id(FILE_ID, slot), bytes)).collect()
}

/// No codec shrinks it.
fn noise(bytes: usize) -> Vec<u8> {
    let mut noise = vec![0; bytes];
    Rng::with_seed(bytes as u64).fill(&mut noise);
    noise
}

/// Every codec shrinks it.
fn repetitive(bytes: usize) -> Vec<u8> {
    format!("{bytes} bytes. ").bytes().cycle().take(bytes).collect()
}

fn builder(codec: Compression) -> ValueFileBuilder {
    ValueFileBuilder::new(FILE_ID, codec, Compression::DEFAULT_LEVEL).unwrap()
}

/// Returns the file, and the offset of its directory.
fn write(codec: Compression, values: &[Value]) -> (Vec<u8>, u64) {
    let mut builder = builder(codec);
    for Value { id, key, bytes } in values {
        builder.add(*id, key, bytes).unwrap();
    }
    builder.finish()
}

/// Takes the builder's output after each value. Returns that, and what `finish` adds.
fn stream(codec: Compression, values: &[Value]) -> [Vec<u8>; 2] {
    let (mut builder, mut streamed) = (builder(codec), Vec::new());
    for Value { id, key, bytes } in values {
        let counted = builder.add(*id, key, bytes).unwrap() as usize;
        assert!((1..=bytes.len().max(1)).contains(&counted), "{counted} of {}", bytes.len());
        streamed.extend_from_slice(builder.output());
        builder.clear_output();
    }
    [streamed, builder.finish().0]
}

fn open(file: &[u8]) -> Result<ValueFile<Probe>, FileError<Injected>> {
    ValueFile::open(Probe::new(file.into()), file.len() as u64)
}

fn find(file: &ValueFile<Probe>, id: ValueId) -> Option<ValuePlace> {
    file.find(id, &mut <_>::default()).unwrap()
}

#[track_caller]
fn assert_holds(file: &[u8], values: &[Value]) {
    let (file, mut found) = (open(file).unwrap(), Vec::new());
    file.check_blocks().unwrap();
    let visited = file.visit(|key, place| {
        assert_eq!(find(&file, place.id).as_ref(), Some(&place));
        let mut pin = <_>::default();
        let block = file.source().read_block(place.block, &mut pin).unwrap();
        let bytes = place.value_in(block).unwrap().into();
        found.push(Value { id: place.id, key: key.into(), bytes });
    });
    visited.unwrap();
    assert_eq!((file.id(), file.value_count() as usize), (FILE_ID, values.len()));
    assert!(found == values);
}

/// A frame that has only its data so far: one block with this body.
fn frame(origins: [u64; 2], value_count: u32, body: &[u8]) -> Frame {
    let header =
        [origins.map(u64::to_le_bytes).as_flattened(), &value_count.to_le_bytes()].concat();
    let mut block = [&[0; 4], body].concat();
    seal(FILE_ID, 0, &mut block);
    let sections = vec![Section { kind: 1, flags: REQUIRED, offset: 0, bytes: block.len() as u64 }];
    block.resize(block.len().next_multiple_of(4096), 0);
    Frame { body: block, header, sections, file_id: FILE_ID, version: 1, magic: *b"REMIXVAL" }
}

/// After the origin come the slot; the block's offset, stored size and expanded size; and the
/// value's start and size.
fn item(origin: u64, rest: [u32; 6]) -> Vec<u8> {
    [&origin.to_le_bytes(), rest.map(u32::to_le_bytes).as_flattened()].concat()
}

#[test]
fn a_value_file_is_laid_out_byte_for_byte() {
    let values = [
        Value { id: id(3, 1), key: "pear".into(), bytes: "ripe".into() },
        Value { id: id(5, 0), key: "fig".into(), bytes: "green".into() },
    ];
    let mut body = b"ripegreen".to_vec();
    body.resize(4092, 0);
    let mut expected = frame([3, 5], 2, &body);
    expected.push_page(2, REQUIRED, 4, b"\x04\0pear\x03\0fig");
    let items = [item(3, [1, 0, 4096, 0, 4, 4]), item(5, [0, 0, 4096, 0, 8, 5])];
    expected.push_page(3, REQUIRED, 4096 - 127 * 32, &items.concat());

    assert!(write(Compression::None, &values) == (expected.to_file(), 2 * 4096));
    assert_holds(&expected.to_file(), &values);
}

#[test]
fn a_compressed_block_is_read_from_its_envelope() {
    // Each codec's way to hold four bytes as they are.
    let payloads: [&[u8]; 3] = [b"ripe", b"\x40ripe", b"\x28\xB5\x2F\xFD\x20\x04\x21\0\0ripe"];
    for codec in codecs() {
        let body = [&[codec.code(), 4, 0, 0, 0], payloads[usize::from(codec.code())]].concat();
        let mut file = frame([3, 3], 1, &body);
        file.push_page(2, REQUIRED, 4, b"\x03\x003/1");
        file.push_page(3, REQUIRED, 32, &item(3, [1, 0, 4 + body.len() as u32, 8, 4, 4]));
        assert_holds(&file.to_file(), &[value(id(3, 1), "ripe")]);
    }
}

#[test]
fn values_around_a_page_and_64_kib_come_back_whether_or_not_the_file_is_streamed() {
    // A block's checksum takes four bytes, and the small value before it three.
    let sizes = (4088..=4097).chain(65_528..=65_537);
    for codec in codecs() {
        for (size, fill) in sizes.clone().flat_map(|size| [noise, repetitive].map(|it| (size, it)))
        {
            let values = numbered([size, 3, size, 0, size, 3].map(fill));
            let (file, [streamed, rest]) = (write(codec, &values).0, stream(codec, &values));
            assert!(!streamed.is_empty(), "{codec}, {size} bytes");
            assert!([streamed, rest].concat() == file, "{codec}, {size} bytes");
            assert_holds(&file, &values);
        }
    }
}

#[test]
fn a_value_of_64_kib_has_a_block_to_itself() {
    for (size, is_shared) in [(65_535, true), (65_536, false)] {
        let file = open(&write(Compression::None, &numbered([3, size, 3].map(noise))).0).unwrap();
        let [before, large, after] =
            [0, 1, 2].map(|slot| find(&file, id(FILE_ID, slot)).unwrap().block);
        assert_eq!((before == large, large == after), (is_shared, false));
    }
}

#[test]
fn only_a_block_that_shrinks_is_stored_compressed() {
    for codec in codecs() {
        let file = open(&write(codec, &numbered([noise(5000), repetitive(5000)])).0).unwrap();
        let blocks = [0, 1].map(|slot| find(&file, id(FILE_ID, slot)).unwrap().block);
        assert_eq!(blocks.map(|it| it.is_compressed()), [false, codec != Compression::None]);
    }
}

#[test]
fn a_file_with_no_values_opens_and_finds_nothing() {
    let file = write(Compression::None, &[]).0;
    assert_holds(&file, &[]);
    assert_eq!(find(&open(&file).unwrap(), id(0, 0)), None);
}

#[test]
fn ids_with_gaps_and_several_origins_are_found_and_no_others() {
    let slots = || (0..300).chain([u32::MAX]);
    let ids = |origins: &[u64]| {
        Vec::from_iter(origins.iter().flat_map(|&origin| slots().map(move |slot| id(origin, slot))))
    };
    let (mut rng, mut kept) = (Rng::with_seed(1), ids(&[2, 3, 7, u64::MAX]));
    kept.retain(|it| it.slot == u32::MAX || rng.bool());
    assert!(kept.len() > 3 * 127, "the directory should have several pages");
    let values = Vec::from_iter(kept.iter().map(|&id| value(id, repetitive(rng.usize(..200)))));
    for codec in codecs() {
        let file = write(codec, &values).0;
        assert_holds(&file, &values);
        let file = open(&file).unwrap();
        assert_eq!(file.origins(), 2..=u64::MAX);
        for id in ids(&[0, 2, 3, 4, 7, 8, u64::MAX]) {
            assert_eq!(find(&file, id).is_some(), kept.contains(&id), "{id:?}");
        }
    }
}

#[test]
fn an_id_that_does_not_rise_is_refused() {
    let mut builder = builder(Compression::None);
    builder.add(id(3, 5), b"3/5", b"kept").unwrap();
    for id in [id(3, 5), id(3, 4), id(2, 6)] {
        assert_eq!(builder.add(id, b"key", b"refused"), Err(TableError::Unsorted));
    }
    assert_holds(&builder.finish().0, &[value(id(3, 5), "kept")]);
}

/// The blocks of values, the block of keys, and the pages of the directory.
fn blocks(file: &[u8]) -> Vec<Range<u64>> {
    let mut blocks = Vec::new();
    open(file).unwrap().visit(|_, place| blocks.push(place.block.range())).unwrap();
    blocks.dedup();
    let [data, keys, directory]: [Section; 3] = Frame::parse(file).sections.try_into().unwrap();
    assert_eq!(blocks.iter().map(|it| it.end - it.start).sum::<u64>(), data.bytes);
    blocks.push(keys.offset..keys.offset + keys.bytes);
    let pages = (directory.offset..directory.offset + directory.bytes).step_by(4096);
    blocks.extend(pages.map(|page| page..page + 4096));
    blocks
}

#[test]
fn a_flipped_bit_in_any_block_is_found_by_the_check() {
    let large = [noise(5000), repetitive(5000), noise(10), repetitive(65_536)];
    let values = numbered(large.into_iter().chain((0..130).map(repetitive)));
    for codec in codecs() {
        let mut file = write(codec, &values).0;
        let blocks = blocks(&file);
        assert!(blocks.len() >= 8, "{blocks:?}");
        for Range { start, end } in blocks {
            // The whole checksum, both ends of the rest, and a sample of what lies between.
            let offsets = (start..start + 12).chain((start..end).step_by(509)).chain([end - 1]);
            for offset in offsets.map(|it| it as usize) {
                file[offset] ^= 1 << (offset % 8);
                let Err(FileError::Corrupt(found)) = open(&file).unwrap().check_blocks() else {
                    panic!("{codec}: the damage at byte {offset} was missed");
                };
                assert_eq!((found.offset(), found.damage()), (start, Damage::Checksum));
                file[offset] ^= 1 << (offset % 8);
            }
        }
    }
}

#[test]
fn a_flipped_bit_in_the_trailer_is_found_at_the_opening() {
    let mut file = write(Compression::None, &numbered([noise(10)])).0;
    for bit in 8 * Frame::parse(&file).body.len()..8 * file.len() {
        file[bit / 8] ^= 1 << (bit % 8);
        assert!(matches!(open(&file), Err(FileError::Corrupt(_))), "bit {bit}");
        file[bit / 8] ^= 1 << (bit % 8);
    }
}
