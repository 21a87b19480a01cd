//! One data block and its decompression, in a table that is otherwise sound. The entries that are
//! read from it must come back the same from a new table.
//!
//! An input is the table's codec, the block's entries and its pages, a byte each, and then the
//! block as it is stored, less its checksum and padding.

use remix_index::{Compression, PAGE_BYTES, Position};

use crate::forged::{CHECKSUM_BYTES, CODECS, Forged, without_padding};
use crate::input::Fields;
use crate::table;

const PAGES: [usize; 4] = [1, 2, 3, 18];

pub fn run(input: &[u8]) -> Option<()> {
    let mut fields = Fields(input);
    let (codec, entries, pages) = (fields.choice(&CODECS), fields.byte(), fields.choice(&PAGES));
    let table = Forged::new(table_around(fields.0, codec, entries, pages)).open_table().unwrap();

    let mut state = Default::default();
    let read = |slot| table::entry(&table, Position(slot), &mut state);
    let mut pairs: Vec<_> = (0..entries.into()).filter_map(read).collect();
    let is_whole = pairs.len() == usize::from(entries);
    pairs.sort();
    pairs.dedup_by(|a, b| a.0 == b.0);

    let copy = Forged::intact(table::write(1, codec, &pairs, &[]).into()).open_table().unwrap();
    assert_eq!(table::read_all(&copy), Some(pairs));
    is_whole.then_some(())
}

fn table_around(block: &[u8], codec: Compression, entries: u8, pages: usize) -> Vec<u8> {
    let mut data = [&[0; CHECKSUM_BYTES], block].concat();
    let counts = vec![0, 0, 0, 0, entries];
    let mut offsets = vec![0; 8 * (1 + pages)];
    offsets.extend((data.len() as u64).to_le_bytes());
    let sections = if codec == Compression::None {
        data.resize(pages * PAGE_BYTES, 0);
        vec![data, counts]
    } else {
        vec![data, counts, offsets]
    };

    let (mut file, mut trailer) = (Vec::new(), vec![0; CHECKSUM_BYTES]);
    trailer.extend(u64::from(entries).to_le_bytes());
    trailer.extend([pages as u32, 0].map(u32::to_le_bytes).as_flattened());
    trailer.push(codec.code());
    for (kind, section) in (1..).zip(&sections) {
        let bytes = if kind == 1 { section.len() } else { PAGE_BYTES };
        trailer.extend([kind, 1].map(u16::to_le_bytes).as_flattened());
        trailer.extend([file.len() as u64, bytes as u64].map(u64::to_le_bytes).as_flattened());
        file.extend_from_slice(section);
        file.extend_from_slice(&[0; PAGE_BYTES][..file.len().wrapping_neg() % PAGE_BYTES]);
    }
    trailer.extend(1_u64.to_le_bytes());
    let counts = [trailer.len() as u16 + 16, sections.len() as u16];
    [&file, &trailer, counts.map(u16::to_le_bytes).as_flattened(), b"\x01\0\0\0REMIXTBL"].concat()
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
            let file = table::write(1, codec, &table::pairs(entries, key_bytes, value_bytes), &[]);
            let table = Forged::new(file.clone()).open_table().unwrap();
            let stored = &file[CHECKSUM_BYTES..table.data_bytes() as usize];
            let stored = if codec == Compression::None { without_padding(stored) } else { stored };
            seeds.push([&[codec.code(), entries as u8, pages], stored].concat());
        }
    }
    seeds
}
