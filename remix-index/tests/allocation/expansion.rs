//! The size that a compressed block claims is held to what its stored bytes could expand to.

use remix_index::{Compression, Damage, Entry, FileError, Position, Run, TableBuilder};

use crate::counter::allocations_of;
use crate::support::case::codecs;
use crate::support::frame::Frame;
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
