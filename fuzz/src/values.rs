//! A whole value file. What it lists must be found, checked, and kept by a rewrite.
//!
//! An input is a byte that chooses the codec of the rewrite, some ids to look for, and then the file.

use remix_index::values::{ValueFile, ValueFileBuilder, ValueId, ValuePlace};
use remix_index::{BlockSource, Compression};
use xxhash_rust::xxh3::xxh3_64;

use crate::forged::{CHECKSUM_BYTES, CODECS, Forged, Resealed, pack};
use crate::input::{FILE, Fields};

const ID_BYTES: usize = 12;
const MAX_IDS: usize = 16;

/// A sound file of a few kilobytes can hold values that pass the limit on one allocation. So an
/// input's blocks are read only until they come to this much.
const MAX_READ_BYTES: u64 = 1 << 20;

/// A key, and where its value lies.
type Listed = (Vec<u8>, ValuePlace);

#[derive(Debug, PartialEq)]
struct Value {
    id: ValueId,
    key: Vec<u8>,
    bytes: Vec<u8>,
}

pub fn run(input: &[u8]) -> Option<()> {
    let (choices, file) = FILE.cut(input);
    let mut choices = Fields(choices);
    let codec = choices.choice(&CODECS);
    let file = open(Forged::unpack(file?))?;

    // A damaged table can ask for any id, of a file that cannot be listed too.
    let ids = choices.0.chunks(ID_BYTES).map(Fields).take(MAX_IDS);
    let ids = ids.map(|mut it| ValueId { origin: it.number(8), slot: it.number(4) as u32 });
    let ids = Vec::from_iter(ids);
    for &id in &ids {
        file.prefetch(id);
        if let Ok(Some(place)) = file.find(id, &mut None) {
            assert_eq!(place.id, id);
        }
    }
    let resealed = file.with_source(Resealed::new(file.source()));
    let checked = resealed.check_blocks();

    let listed = list(&file)?;
    assert_finds_only(&file, &listed, &ids);
    if checked.is_ok() {
        let was_checked = |(_, place): &Listed| resealed.source().has_lent(place.block.range());
        assert!(listed.iter().all(was_checked), "the check has passed over a block");
    }
    assert_survives_a_rewrite(&read(&file, &listed)?, codec);
    checked.ok()
}

fn open(source: Forged) -> Option<ValueFile<Forged>> {
    let file_bytes = source.file_bytes();
    ValueFile::open(source, file_bytes).ok()
}

fn list(file: &ValueFile<Forged>) -> Option<Vec<Listed>> {
    let mut listed = Vec::<Listed>::new();
    file.visit(|key, place| listed.push((key.into(), place))).ok()?;
    assert_eq!(listed.len(), file.value_count() as usize);
    assert!(listed.is_sorted_by(|a, b| a.1.id < b.1.id));
    assert!(listed.iter().all(|(_, place)| file.origins().contains(&place.id.origin)));
    Some(listed)
}

/// Looks for each listed id, for the ids beside it, and for `others`.
fn assert_finds_only(file: &ValueFile<Forged>, listed: &[Listed], others: &[ValueId]) {
    let near = listed.iter().flat_map(|(_, ValuePlace { id, .. })| {
        [(0, 0), (0, 1), (0, -1), (1, 0)].map(|(origins, slots)| ValueId {
            origin: id.origin.wrapping_add(origins),
            slot: id.slot.wrapping_add_signed(slots),
        })
    });
    for id in near.chain(others.iter().copied()) {
        let number = listed.binary_search_by_key(&id, |(_, place)| place.id).ok();
        assert_eq!(file.find(id, &mut None), Ok(number.map(|number| listed[number].1.clone())));
    }
}

/// The values of the first of `listed`, as far as [`MAX_READ_BYTES`] allows.
fn read(file: &ValueFile<Forged>, listed: &[Listed]) -> Option<Vec<Value>> {
    let mut read_bytes = 0;
    let affordable = listed.iter().take_while(|(_, place)| {
        read_bytes += claimed_bytes(file.source(), place);
        read_bytes <= MAX_READ_BYTES
    });
    affordable.map(|listed| read_one(file, listed)).collect()
}

fn read_one(file: &ValueFile<Forged>, (key, place): &Listed) -> Option<Value> {
    let mut pin = None;
    let block = file.source().read_block(place.block, &mut pin).ok()?;
    let bytes = place.value_in(block).ok()?;
    assert_eq!(bytes.len(), place.value_bytes() as usize);
    Some(Value { id: place.id, key: key.clone(), bytes: bytes.into() })
}

/// The size of a value's block, or what its envelope says that it expands to.
fn claimed_bytes(source: &Forged, place: &ValuePlace) -> u64 {
    let mut pin = None;
    let Ok(stored) = source.read(place.block.range(), &mut pin);
    match place.block.is_compressed() {
        true => Fields(stored.get(CHECKSUM_BYTES + 1..).unwrap_or_default()).number(4),
        false => stored.len() as u64,
    }
}

fn assert_survives_a_rewrite(values: &[Value], codec: Compression) {
    let file = open(Forged::intact(write(codec, values).into())).expect("a new file does not open");
    file.check_blocks().expect("a new file fails its check");
    let listed = list(&file).expect("a new file cannot be listed");
    assert_finds_only(&file, &listed, &[]);
    let again: Option<Vec<_>> = listed.iter().map(|listed| read_one(&file, listed)).collect();
    assert_eq!(again.as_deref(), Some(values));
}

fn write(codec: Compression, values: &[Value]) -> Vec<u8> {
    let mut builder = ValueFileBuilder::new(7, codec, Compression::DEFAULT_LEVEL).unwrap();
    for Value { id, key, bytes } in values {
        builder.add(*id, key, bytes).unwrap();
    }
    builder.finish().0
}

/// Values of these sizes, with the ids that a first write gives. They are mostly zeros, which cost
/// an input little.
fn values(sizes: &[usize]) -> Vec<Value> {
    let value = |(slot, &size): (u32, &usize)| {
        let mut bytes = vec![b'v'];
        bytes.resize(size, 0);
        Value { id: ValueId { origin: 7, slot }, key: format!("k{slot}").into(), bytes }
    };
    (0..).zip(sizes).map(value).collect()
}

pub fn seeds() -> Vec<Vec<u8>> {
    // As rewrites leave them: with gaps, and from several files.
    let mut moved = values(&[20, 0, 3000, 3000, 17, 900]);
    for (value, number) in moved.iter_mut().zip(0..) {
        value.id = ValueId { origin: 3 + u64::from(number / 2), slot: number % 2 * 5 + 1 };
    }
    // No codec shrinks the first block, so a compressed file has blocks of both kinds.
    let mut mixed = values(&[0, 5000]);
    mixed[0].bytes = (0..512_u64).flat_map(|it| xxh3_64(&it.to_le_bytes()).to_le_bytes()).collect();
    let two_directory_pages = values(&[1; 130]);
    let files =
        [values(&[]), values(&[16]), values(&[30, 66_000, 30]), moved, mixed, two_directory_pages];

    let id = [&7_u64.to_le_bytes()[..], &1_u32.to_le_bytes()].concat();
    let mut seeds = Vec::new();
    for codec in CODECS {
        for (number, values) in (0..).zip(&files) {
            seeds.push(FILE.join(&[[&[number], &id[..]].concat(), pack(&write(codec, values))]));
        }
    }
    seeds
}
