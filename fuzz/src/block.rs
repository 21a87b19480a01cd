//! One data block and its decompression, in a table that is otherwise sound. The entries that are
//! read from it must come back the same from a new table.
//!
//! An input is the table's codec, the block's entries and its pages, a byte each, and then the
//! block as it is stored, less its checksum and padding. With Zstandard, the table's dictionary may
//! follow as a second part.

use remix_index::{Compression, Kind, PAGE_BYTES, Position};

use crate::files::table::{self, Pair};
use crate::forged::{CHECKSUM_BYTES, CODECS, Forged, without_padding};
use crate::input::{FILE, Fields};

const PAGES: [usize; 4] = [1, 2, 3, 18];

pub fn run(input: &[u8]) -> Option<()> {
    let mut fields = Fields(input);
    let (codec, entries, pages) = (fields.choice(&CODECS), fields.byte(), fields.choice(&PAGES));
    let (block, dictionary) = FILE.cut(fields.0);
    let dictionary = dictionary.filter(|it| codec == Compression::Zstd && it.len() <= 1 << 20);
    let file = table_around(block, dictionary, codec, entries, pages);
    let table = Forged::new(file).open_table().unwrap();

    let mut state = Default::default();
    let read = |slot| table::entry(&table, Position(slot), &mut state);
    let mut pairs: Vec<_> = (0..entries.into()).filter_map(read).collect();
    let is_whole = pairs.len() == usize::from(entries);
    pairs.sort_by(|a, b| a.0.cmp(&b.0));
    pairs.dedup_by(|a, b| a.0 == b.0);

    let copy = Forged::intact(table::write(1, codec, &pairs, &[]).into()).open_table().unwrap();
    assert_eq!(table::read_all(&copy), Some(pairs));
    is_whole.then_some(())
}

fn table_around(
    block: &[u8],
    dictionary: Option<&[u8]>,
    codec: Compression,
    entries: u8,
    pages: usize,
) -> Vec<u8> {
    let mut data = [&[0; CHECKSUM_BYTES], block].concat();
    let counts = vec![0, 0, 0, 0, entries];
    let mut offsets = vec![0; 8 * (1 + pages)];
    offsets.extend((data.len() as u64).to_le_bytes());
    let mut sections = if codec == Compression::None {
        data.resize(pages * PAGE_BYTES, 0);
        vec![(1, data), (2, counts)]
    } else {
        vec![(1, data), (2, counts), (3, offsets)]
    };
    sections.extend(dictionary.map(|bytes| {
        (6, [&[0; CHECKSUM_BYTES], &(bytes.len() as u32).to_le_bytes(), bytes].concat())
    }));

    let (mut file, mut trailer) = (Vec::new(), vec![0; CHECKSUM_BYTES]);
    trailer.extend(u64::from(entries).to_le_bytes());
    trailer.extend([pages as u32, 0].map(u32::to_le_bytes).as_flattened());
    trailer.push(codec.code());
    for &(kind, ref section) in &sections {
        let bytes = section.len().next_multiple_of(if kind == 1 { 1 } else { PAGE_BYTES });
        trailer.extend([kind, 1].map(u16::to_le_bytes).as_flattened());
        trailer.extend([file.len() as u64, bytes as u64].map(u64::to_le_bytes).as_flattened());
        file.extend_from_slice(section);
        file.extend_from_slice(&[0; PAGE_BYTES][..file.len().wrapping_neg() % PAGE_BYTES]);
    }
    trailer.extend(1_u64.to_le_bytes());
    let counts = [trailer.len() as u16 + 16, sections.len() as u16];
    [&file, &trailer, counts.map(u16::to_le_bytes).as_flattened(), b"\x02\0\0\0REMIXTBL"].concat()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for codec in CODECS {
        for (entries, key_bytes, value_bytes, pages) in [
            (1, 1, 0, 0),
            (6, 8, 3, 0),
            (40, 8, 20, 0),
            (2, 240, 1, 0),
            (1, 8, 5000, 1),
            (1, 4100, 5000, 2),
            (1, 65_535, 5000, 3),
        ] {
            seeds.push(seed(codec, &table::pairs(entries, key_bytes, value_bytes), pages));
        }
        seeds.push(seed(codec, &table::pairs_of_later_kinds(Kind::EXPIRY_BYTES), 0));
        seeds.extend(table::pairs_of_later_kinds(5000).chunks(1).map(|it| seed(codec, it, 1)));
    }
    // Columns that no codec hides from mutation: values by their lengths, by zeros, and of the
    // kinds that take a byte.
    for columns in [
        &b"\x02\0\0\x0Dfig\x02\x0Eeed\0\x02ab"[..],
        b"\x02\x01\0\x0Cfig\x02\x0Ceedred\0\0",
        b"\x02\0\0\x07\x03a\0\x07\x05b\x01\x09+its timev",
    ] {
        let head = [Compression::Lz4.code(), 2, 0, 0x10, columns.len() as u8, 0, 0, 0];
        seeds.push([&head, columns].concat());
    }
    seeds.push(seed_with_dictionary());
    seeds
}

/// `pages` is a choice among [`PAGES`].
fn seed(codec: Compression, pairs: &[Pair], pages: u8) -> Vec<u8> {
    let file = table::write(1, codec, pairs, &[]);
    let table = Forged::new(file.clone()).open_table().unwrap();
    let stored = &file[CHECKSUM_BYTES..table.data_bytes() as usize];
    let stored = if codec == Compression::None { without_padding(stored) } else { stored };
    [&[codec.code(), pairs.len() as u8, pages], stored].concat()
}

/// The first block of a table that has a dictionary.
fn seed_with_dictionary() -> Vec<u8> {
    let file = table::with_dictionary();
    let data_bytes = Forged::new(file.clone()).open_table().unwrap().data_bytes() as usize;
    // The counts, the block offsets and the dictionary each take one page.
    let page = |number| &file[data_bytes.next_multiple_of(PAGE_BYTES) + number * PAGE_BYTES..];
    let (entries, block_end) = (page(0)[CHECKSUM_BYTES], Fields(&page(1)[16..]).number(8) as usize);
    let mut dictionary = Fields(&page(2)[CHECKSUM_BYTES..]);
    let dictionary_bytes = dictionary.number(4) as usize;
    let head = [Compression::Zstd.code(), entries, 0];
    let block = [&head, &file[CHECKSUM_BYTES..block_end]].concat();
    FILE.join(&[block, dictionary.0[..dictionary_bytes].to_vec()])
}
