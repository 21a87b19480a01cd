//! Writing the index file.

use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::IntoBytes;
use zerocopy::little_endian::U64;

use super::draft::Draft;
use super::segments::Segments;
use crate::frame::{FrameWriter, U64_ARRAY};
use crate::view::layout::{
    self, GROUP_SEGMENTS, Header, JUMP_ARRAY, Jump, OLD_VERSION, PLACEHOLDER, RunIdentity, SPLITS,
    SPLITS_OVERFLOW, Shape, TAGS, WIDE_OFFSETS, WIDE_SPLITS,
};
use crate::{KeyOrder, Run};

/// The header's choices that do not depend on the entries.
#[derive(Clone, Copy)]
pub(super) struct Settings {
    pub(super) file_id: u64,
    pub(super) slots: u8,
    pub(super) flags: u8,
}

/// `None` if the view is too large for the format.
pub(super) fn encode<O: KeyOrder>(
    Settings { file_id, slots, mut flags }: Settings,
    order: &O,
    runs: &[impl Run],
    draft: &Draft,
    segments: &Segments,
) -> Option<Vec<u8>> {
    let mut least_splits = Vec::new();
    if flags & SPLITS != 0 {
        for entries in segments.iter() {
            let (least, spread) = least_split_and_spread(draft, entries);
            let fits = spread <= u16::MAX.into();
            least_splits.push(if fits { least } else { SPLITS_OVERFLOW });
            flags |= if fits && spread > u8::MAX.into() { WIDE_SPLITS } else { 0 };
        }
    }
    if segments.cursor_offsets.iter().any(|&offset| offset > u32::MAX.into()) {
        flags |= WIDE_OFFSETS;
    }
    let shape = Shape::new(slots, runs.len() as u8, flags);

    let record_bytes = usize::from(shape.record_bytes);
    let mut records = alloc::vec![0; segments.iter().len() * record_bytes];
    let (mut live_keys, mut live_counts) = (0_u64, Vec::new());
    let each_record = records.chunks_exact_mut(record_bytes);
    for (number, (record, entries)) in each_record.zip(segments.iter()).enumerate() {
        if number.is_multiple_of(GROUP_SEGMENTS as usize) {
            live_counts.push(U64::new(live_keys));
        }
        let selectors = &draft.selectors[entries.clone()];
        live_keys += selectors.iter().filter(|&&selector| selector < PLACEHOLDER).count() as u64;
        record[..slots.into()].fill(PLACEHOLDER);
        record[..selectors.len()].copy_from_slice(selectors);
        if shape.has(TAGS) {
            record[slots.into()..][..selectors.len()].copy_from_slice(&draft.tags[entries.clone()]);
        }
        let (front, offsets) = record.split_at_mut(shape.offsets_at.into());
        if let Some(&least) = least_splits.get(number) {
            write_splits(&mut front[shape.splits_at.into()..], &shape, draft, entries, least);
        }
        write_offsets(offsets, &shape, &segments.cursor_offsets[number * runs.len()..]);
    }

    let mut frame = FrameWriter::new(file_id, Vec::with_capacity(records.len() / 4 * 5), 0);
    frame.array(layout::SEGMENTS, shape.array, &records);
    frame.array(layout::LIVE_COUNTS, U64_ARRAY, live_counts.as_bytes());
    segments.anchors.write(O::IS_BYTEWISE, &mut frame)?;
    frame.array(layout::JUMPS, JUMP_ARRAY, jumps(&live_counts, live_keys).as_bytes());
    let overflowed = least_splits.iter().filter(|&&least| least == SPLITS_OVERFLOW).count();
    let header = Header {
        live_keys: live_keys.into(),
        segments: (segments.iter().len() as u32).into(),
        anchors: (segments.anchors.len() as u32).into(),
        overflowed_segments: (overflowed as u32).into(),
        slots,
        runs: runs.len() as u8,
        flags,
    };
    let identities: Vec<RunIdentity> = runs.iter().map(RunIdentity::of).collect();
    let header = [header.as_bytes(), identities.as_bytes(), layout::order_name(order)].concat();
    Some(frame.finish(&layout::FORMAT, &header))
}

/// None if every group has a live key.
fn jumps(live_counts: &[U64], live_keys: u64) -> Vec<Jump> {
    let groups = live_counts.len();
    let is_live = |group: usize| {
        live_counts[group].get() < live_counts.get(group + 1).map_or(live_keys, |next| next.get())
    };
    let mut jumps = Vec::new();
    if (0..groups).all(is_live) {
        return jumps;
    }
    while jumps.len() < groups {
        let group = jumps.len();
        let dead = (group..groups).take_while(|&later| !is_live(later)).count();
        let (start, end) = (group + dead, group + usize::from(dead == 0));
        let jump = Jump { start: (start as u32).into(), end: (end as u32).into() };
        jumps.resize(group + dead.max(1), jump);
    }
    jumps
}

/// The slots of a segment that have a split, with it. The view's first key has none.
#[inline(always)]
fn splits(draft: &Draft, entries: Range<usize>) -> impl Iterator<Item = (usize, u32)> {
    let skipped = usize::from(entries.start == 0);
    let pairs = draft.selectors[entries.clone()].iter().zip(&draft.splits[entries]);
    let keys = pairs.enumerate().skip(skipped).filter(|(_, (s, _))| *s & OLD_VERSION == 0);
    keys.map(|(slot, (_, &split))| (slot, split))
}

fn least_split_and_spread(draft: &Draft, entries: Range<usize>) -> (u32, u32) {
    let (least, greatest) = splits(draft, entries)
        .fold((u32::MAX, 0), |(least, greatest), (_, s)| (least.min(s), greatest.max(s)));
    let least = least.min(greatest);
    (least, greatest - least)
}

fn write_splits(out: &mut [u8], shape: &Shape, draft: &Draft, entries: Range<usize>, least: u32) {
    let (arrays, stored_least) = out.split_at_mut(out.len() - size_of::<u32>());
    stored_least.copy_from_slice(&least.to_le_bytes());
    if least == SPLITS_OVERFLOW {
        return;
    }
    let (low, high) = arrays.split_at_mut(shape.slots.into());
    splits(draft, entries).for_each(|(slot, split)| {
        low[slot] = (split - least) as u8;
        if let Some(high) = high.get_mut(slot) {
            *high = ((split - least) >> 8) as u8;
        }
    });
}

fn write_offsets(out: &mut [u8], shape: &Shape, offsets: &[u64]) {
    if shape.has(WIDE_OFFSETS) {
        let stored = out.as_chunks_mut().0.iter_mut();
        stored.zip(offsets).for_each(|(stored, offset)| *stored = offset.to_le_bytes());
    } else {
        let stored = out.as_chunks_mut().0.iter_mut();
        stored.zip(offsets).for_each(|(stored, &offset)| *stored = (offset as u32).to_le_bytes());
    }
}
