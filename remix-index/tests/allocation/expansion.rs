//! The size that a compressed block claims is held to what its stored bytes could expand to.

use remix_index::{Compression, Damage, Entry, FileError, Position, Run, TableBuilder};

use crate::counter::{allocations_of, peak_bytes_of};
use crate::support::case::codecs;
use crate::support::frame::Frame;
use crate::support::shapes::{DICTIONARY, records, section, table_around};
use crate::unchecked::Unchecked;

const VALUE_BYTES: usize = 4 << 20;

/// One block that compresses as well as any can.
fn table_of_zeros(compression: Compression) -> Frame {
    let mut builder = TableBuilder::new(1).compression(compression).unwrap();
    builder.add(Entry::new(b"", &vec![0; VALUE_BYTES])).unwrap();
    Frame::parse(&builder.finish())
}

fn value_bytes(frame: &Frame) -> Result<usize, FileError> {
    let table = Unchecked::open_table(frame)?;
    Ok(table.entry(Position(0), &mut Default::default())?.value.len())
}

#[test]
fn a_block_at_its_codecs_best_ratio_expands() {
    for compression in codecs() {
        assert_eq!(value_bytes(&table_of_zeros(compression)), Ok(VALUE_BYTES));
    }
}

#[test]
fn a_few_stored_bytes_cannot_claim_a_large_buffer() {
    let Some(&compression) = codecs().iter().find(|&&codec| codec != Compression::None) else {
        return;
    };
    for claimed in codecs() {
        let mut frame = table_of_zeros(compression);
        frame.body[4] = claimed.code();
        // The last block offset is the end of the data, and is the only one that is not zero.
        let (data_end, offsets) = (frame.sections[0].bytes, frame.sections[2].offset as usize);
        let mut items = frame.body[offsets..].as_chunks_mut().0.iter_mut();
        *items.find(|item| **item == data_end.to_le_bytes()).unwrap() = 20_u64.to_le_bytes();

        let seen = allocations_of(|| {
            let error = value_bytes(&frame).unwrap_err();
            assert!(matches!(error, FileError::Corrupt(c) if c.damage() == Damage::DataBlock));
        });
        assert!(seen.largest_bytes < VALUE_BYTES / 32, "{claimed}: {seen:?}");
    }
}

#[test]
fn a_few_bytes_of_columns_cannot_claim_a_large_block() {
    // A key of 3,000 bytes, and then 254 that each keep all of it.
    let keys = [&[255, 1, 0, 0xE0, 0x5D][..], &[b'k'; 3000], &[0; 2 * 254]].concat();
    let columns = [&keys[..], &[0; 255]].concat();
    let frame = table_around(255, 0x10, columns.len(), &columns);
    let table = Unchecked::open_table(&frame).unwrap();
    let seen = allocations_of(|| {
        let error = table.entry(Position(0), &mut Default::default()).unwrap_err();
        assert!(matches!(error, FileError::Corrupt(c) if c.damage() == Damage::DataBlock));
    });
    assert!(seen.largest_bytes < 8192, "{seen:?}");
}

#[test]
#[cfg_attr(not(feature = "zstd"), ignore = "needs Zstandard")]
fn training_holds_memory_by_the_size_of_the_dictionary_and_not_of_the_table() {
    let (run, mut file) = (records(1, 2000), Vec::with_capacity(4 << 20));
    let peak = peak_bytes_of(|| {
        let builder = TableBuilder::new(1).compression(Compression::Zstd).unwrap();
        let mut builder = builder.dictionary_bytes(2048);
        // About 8 MB, of which it may hold 1 MiB.
        for (round, write) in (0..20).flat_map(|round| run.writes.iter().map(move |it| (round, it)))
        {
            let key = [&[round], &write.key[..]].concat();
            builder.add(Entry::new(&key, write.entry().value)).unwrap();
            file.extend_from_slice(builder.output());
            builder.clear_output();
        }
        file.extend(builder.finish());
    });
    assert!(section(&file, DICTIONARY).is_some());
    assert!((1 << 20..2 << 20).contains(&peak), "{peak}");
}
