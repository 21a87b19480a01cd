//! Damage that gets past the checksums may give wrong data, but never a panic, a hang or an
//! allocation out of proportion to the files.

use std::ops::Bound;

use fastrand::Rng;
use remix_index::{Bytewise, Cursor, Kernel, KeyOrder, PAGE_BYTES, Run, Scratch};

use crate::counter::allocations_of;
use crate::support::agree::{Move, SEARCHES, VISITS, make};
use crate::support::case::{Case, Options, codecs, for_cases};
use crate::support::frame::Frame;
use crate::support::model::Model;
use crate::support::order::HostOrder;
use crate::support::probe::tables;
use crate::support::shapes::tables_of_version_2;
use crate::unchecked::{Unchecked, View};

const DAMAGES_A_CASE: usize = 25;

fn spoil(bytes: &mut [u8], random: &mut Rng) {
    if bytes.is_empty() {
        return;
    }
    // Most of a page can be padding, so prefer the bytes in use.
    let tries = (0..20).map(|_| random.usize(..bytes.len())).collect::<Vec<_>>();
    let is_used =
        |&&at: &&usize| bytes[at.saturating_sub(3)..=at].iter().any(|&b| b != 0 && b != 0xFF);
    let at = *tries.iter().find(is_used).unwrap_or(&tries[0]);
    let end = bytes.len().min(at + [1, 2, 4, 8, 70][random.usize(..5)]);
    match random.u8(..6) {
        0 => bytes[at] ^= 1 << random.u8(..8),
        1 => bytes[at] = bytes[at].wrapping_add([1, 0xFF][random.usize(..2)]),
        2 => random.fill(&mut bytes[at..end]),
        3 => bytes[at..end].reverse(),
        _ => bytes[at..end].fill([0, 1, 0x3F, 0x40, 0x80, 0xBF, 0xFF][random.usize(..7)]),
    }
}

fn damage(frame: &mut Frame, random: &mut Rng) {
    let section = random.usize(..frame.sections.len().max(1));
    let Some(entry) = frame.sections.get_mut(section).filter(|_| random.u8(..8) > 0) else {
        let fixed_part = frame.header.len().min(23);
        return spoil(&mut frame.header[..fixed_part], random);
    };
    let page = PAGE_BYTES as u64;
    let other = [0, 1, page, random.u64(..8) * page, u64::MAX][random.usize(..5)];
    match random.u8(..30) {
        0 => entry.offset = other,
        1 => entry.bytes = other,
        2 => entry.kind = random.u16(..7),
        _ => {
            let (start, end) = (entry.offset as usize, entry.offset.saturating_add(entry.bytes));
            let Some(bytes) = frame.body.get_mut(start..end as usize) else { return };
            // The fronts of pages hold offsets, counts, and the headers of nodes and jumbo blocks.
            let start = random.usize(..bytes.len().div_ceil(PAGE_BYTES).max(1)) * PAGE_BYTES;
            let end = bytes.len().min(start + [24, 140, 700, PAGE_BYTES][random.usize(..4)]);
            for _ in 0..[1, 1, 3, 20][random.usize(..4)] {
                spoil(&mut bytes[start..end], random);
            }
        }
    }
}

fn read_all_ways<O: KeyOrder>(view: &View<'_, O>, keys: &[Vec<u8>], random: &mut Rng) {
    let mut scratch = Scratch::default();
    let mut cursor = Cursor::new(random.choice(VISITS).unwrap());
    for key in keys {
        view.prefetch(key, &mut scratch);
        let _ = view.get(key, &mut scratch);
        let _ = view.get_key(key, &mut scratch);
        let _ = view.count(Bound::Excluded(&keys[0]), Bound::Included(key));
        let far = [1, random.u64(..3000), u64::MAX][random.usize(..3)];
        let (seek, seek_for_prev) = (Move::Seek(key.clone()), Move::SeekForPrev(key.clone()));
        for step in
            [seek, Move::Next, seek_for_prev, Move::Prev, Move::Skip(far), Move::SeekRank(far)]
        {
            let _ = make(&mut cursor, view, &step);
            let _ = cursor.key(view);
            let _ = cursor.rank(view);
        }
    }
    for step in [Move::Next, Move::Prev] {
        let mut cursor = Cursor::new(random.choice(VISITS).unwrap());
        let mut slots_left = view.segment_count() * view.segment_slots() as u64;
        while make(&mut cursor, view, &step) == Ok(true) {
            slots_left = slots_left.checked_sub(1).expect("the scan goes round in circles");
            let _ = cursor.entry(view);
        }
    }
}

fn assert_survives_damage<O: KeyOrder + Copy>(case: &Case, order: O) {
    let random = &mut Rng::with_seed(case.seed);
    let (data, compression) = (case.runs(&order), random.choice(codecs()).unwrap());
    let model = Model::merge(&data, order);
    // The index leaves out a run, which a rebuild then adds.
    let indexed = data.len() - usize::from(data.len() > 1);
    let builder = case.options.builder(order);
    let index = builder.build(&tables(&data[..indexed], &order, compression)).unwrap();
    let files = data.iter().map(|run| run.table_file(order, compression)).chain([index]);
    let intact: Vec<_> = files.map(|file| Frame::parse(&file)).collect();
    let plain_bytes = data.iter().map(|run| run.table_file(order, <_>::default()).len());
    let limit = 4 * (plain_bytes.sum::<usize>() + intact[data.len()].body.len()) + (64 << 10);

    for _ in 0..DAMAGES_A_CASE {
        let mut frames = intact.clone();
        for _ in 0..random.usize(1..=2) {
            let victim = if random.u8(..3) > 0 { data.len() } else { random.usize(..frames.len()) };
            damage(&mut frames[victim], random);
        }
        let keys: Vec<_> = (0..8).map(|_| model.nearby_key(random)).collect();
        let seen = allocations_of(|| {
            let runs = frames[..data.len()].iter().map(Unchecked::open_table);
            let Ok(runs) = runs.collect::<Result<Vec<_>, _>>() else { return };
            let _ = builder.build(&runs);
            let Ok(view) = Unchecked::open_view(&frames[data.len()], &runs[..indexed], order)
            else {
                return;
            };
            let kernel = random.choice(Kernel::available().collect::<Vec<_>>()).unwrap();
            let search = SEARCHES[if random.bool() { 0 } else { random.usize(..SEARCHES.len()) }];
            let view = view.with_kernel(kernel).with_search(search);
            read_all_ways(&view, &keys, random);

            let options = if random.bool() { case.options } else { Options::random(random) };
            let runs = &runs[random.usize(..=runs.len().min(1))..];
            if let Ok(rebuilt) = options.builder(order).rebuild(&view, runs) {
                let view = Unchecked::open_view(&Frame::parse(&rebuilt), runs, order).unwrap();
                read_all_ways(&view, &keys[..2], random);
            }
        });
        assert!(seen.largest_bytes <= limit, "{seen:?} is over {limit}");
    }
}

#[test]
fn unchecked_damage_never_panics_hangs_or_over_allocates() {
    for_cases(100, 90, |case| assert_survives_damage(&case, Bytewise));
}

#[test]
fn unchecked_damage_in_a_hosts_order_never_panics_hangs_or_over_allocates() {
    for_cases(20, 91, |case| assert_survives_damage(&case, HostOrder::Reverse));
}

#[test]
fn unchecked_damage_to_the_forms_of_version_2_never_panics_hangs_or_over_allocates() {
    let random = &mut Rng::with_seed(92);
    for (_, file) in tables_of_version_2() {
        let (intact, mut errors) = (Frame::parse(&file), 0);
        for _ in 0..150 {
            let mut frame = intact.clone();
            damage(&mut frame, random);
            let Ok(table) = Unchecked::open_table(&frame) else { continue };
            let seen = allocations_of(|| {
                let (mut at, mut state) = (table.first(), Default::default());
                table.prefetch(at, 0..1000, &mut state);
                while let Ok(next) = table.advance(at, random.u32(1..4), &mut state) {
                    let _ = table.key(next, &mut state);
                    errors += usize::from(table.entry(next, &mut state).is_err());
                    at = next;
                }
            });
            assert!(seen.largest_bytes <= 128 << 10, "{seen:?}");
        }
        assert!(errors > 0);
    }
}
