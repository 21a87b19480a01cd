//! With checksums on, a damaged file gives an error or the right data. The binary `allocation`
//! tries damage that gets past them.

use fastrand::Rng;
use remix_index::{
    BlockSource, Bytewise, CheckOnce, Compression, Cursor, Damage, Error, FileError, PAGE_BYTES,
    Remix, Run, Table, Visit,
};

use crate::support::agree::errors_or_agreement;
use crate::support::case::{Options, codecs, for_cases};
use crate::support::frame::{Frame, seal};
use crate::support::keys::paper_keys;
use crate::support::model::{Model, RunData, deal};
use crate::support::order::HostOrder;
use crate::support::probe::{Probe, tables};

/// The tables, and last the index.
fn files(data: &[RunData], options: Options, compression: Compression) -> Vec<Vec<u8>> {
    let index = options.builder(Bytewise).build(&tables(data, &Bytewise, compression)).unwrap();
    data.iter().map(|run| run.table_file(Bytewise, compression)).chain([index]).collect()
}

fn small_view() -> Vec<RunData> {
    let mut data = deal(&paper_keys(400), 2, 30);
    data[0].writes[100].value = Some(vec![1; 9000]);
    data[1] = data[1].clone().deleting(&data[0].writes[3].key, Some(&data[0].writes[9].key));
    data
}

/// Opens, reads and rebuilds from `files`, and returns whether any of that reported damage.
fn is_noticed(
    files: &[Vec<u8>],
    intact_index: &[u8],
    options: Options,
    model: &Model<Bytewise>,
) -> bool {
    let (index, tables) = files.split_last().unwrap();
    let runs: Result<Vec<_>, _> =
        tables.iter().map(|f| Probe::new(f.clone()).open_table()).collect();
    let runs = match runs {
        Ok(runs) => runs,
        Err(FileError::Corrupt(_)) => return true,
        Err(other) => panic!("{other:?}"),
    };
    let mut errors = Vec::new();
    let builder = options.builder(Bytewise);
    match Probe::new(index.clone()).open_view(&runs, Bytewise) {
        Ok(view) => {
            for built in [builder.build(&runs).map_err(Error::widen), builder.rebuild(&view, &runs)]
            {
                errors.extend(built.map(|built| assert!(built == intact_index)).err());
            }
            errors.extend(errors_or_agreement::<16, _, _, _>(view, model, 1, 1));
        }
        Err(error) => errors.push(error),
    }
    for error in &errors {
        use FileError::Corrupt;
        let is_damage =
            matches!(error, Error::Index(Corrupt(_)) | Error::Run { error: Corrupt(_), .. });
        assert!(is_damage || *error == Error::WrongRuns, "{error:?}");
    }
    !errors.is_empty()
}

#[test]
fn random_damage_gives_an_error_or_the_right_data() {
    for_cases(50, 70, |case| {
        let random = &mut Rng::with_seed(case.seed);
        let data = case.runs(&Bytewise);
        let intact = files(&data, case.options, random.choice(codecs()).unwrap());
        let model = Model::merge(&data, Bytewise);
        for _ in 0..3 {
            let mut files = intact.clone();
            let file =
                &mut files[if random.bool() { data.len() } else { random.usize(..=data.len()) }];
            let at = random.usize(..file.len());
            let end = file.len().min(at + random.usize(1..5000));
            match random.u8(..4) {
                0 => file[at..end].fill(0),
                1 => random.fill(&mut file[at..end]),
                _ => file[at] ^= 1 << random.u8(..8),
            }
            is_noticed(&files, &intact[data.len()], case.options, &model);
        }
    });
}

#[test]
fn a_flipped_bit_in_any_page_is_noticed() {
    let (data, options) = (small_view(), Options { split_bits: false, ..Options::DEFAULT });
    let (model, mut random) = (Model::merge(&data, Bytewise), Rng::with_seed(7));
    for compression in codecs() {
        let intact = files(&data, options, compression);
        assert!(!is_noticed(&intact, &intact[2], options, &model));
        for (number, file) in intact.iter().enumerate() {
            for section in Frame::parse(file).sections {
                let end = (section.offset + section.bytes) as usize;
                for page in (section.offset as usize..end).step_by(PAGE_BYTES) {
                    let (mut files, at) =
                        (intact.clone(), random.usize(page..end.min(page + PAGE_BYTES)));
                    files[number][at] ^= 1 << random.u8(..8);
                    assert!(
                        is_noticed(&files, &intact[2], options, &model),
                        "byte {at} of {number}"
                    );
                }
            }
        }
    }
}

#[test]
fn every_flipped_bit_of_a_trailer_and_every_truncation_fails_the_open() {
    let data = small_view();
    let runs = tables(&data, &Bytewise, Compression::None);
    let files = files(&data, Options::DEFAULT, Compression::None);
    let table_fails =
        |file: &[u8], bytes| matches!(Table::open(file, bytes), Err(FileError::Corrupt(_)));
    let index_fails = |file: &[u8], bytes| {
        matches!(Remix::open(file, bytes, &runs[..]), Err(Error::Index(FileError::Corrupt(_))))
    };
    for (file, fails) in
        [(&files[1], &table_fails as &dyn Fn(&[u8], u64) -> bool), (&files[2], &index_fails)]
    {
        let whole = file.len() as u64;
        assert!(!fails(file, whole));
        for bytes in 0..file.len() {
            assert!(fails(&file[..bytes], bytes as u64) && fails(&file[..bytes], whole));
        }
        assert!(fails(file, whole + 1) && fails(file, u64::MAX));
        assert!(fails(&file[PAGE_BYTES..], whole - PAGE_BYTES as u64));
        for bit in Frame::parse(file).body.len() * 8..file.len() * 8 {
            let mut file = file.clone();
            file[bit / 8] ^= 1 << (bit % 8);
            assert!(fails(&file, whole), "bit {bit}");
        }
    }
}

#[test]
fn swapped_files_and_misplaced_pages_are_noticed() {
    let data = small_view();
    let model = Model::merge(&data, Bytewise);
    let intact = files(&data, Options::DEFAULT, Compression::None);
    let changes: [fn(&mut [Vec<u8>]); 6] = [
        |files| files.swap(0, 1),
        |files| files.swap(1, 2),
        |files| files[1] = files[0].clone(),
        |files| files[2] = files[0].clone(),
        |files| files[0].copy_within(..PAGE_BYTES, PAGE_BYTES),
        |files| drop(files[0].splice(..PAGE_BYTES, files[1][..PAGE_BYTES].to_vec())),
    ];
    for change in changes {
        let mut files = intact.clone();
        change(&mut files);
        assert!(is_noticed(&files, &intact[2], Options::DEFAULT, &model));
    }
}

/// Changes the items in the first page of an array section, and gives the page a good checksum.
fn forge(index: &[u8], section: usize, item_bytes: usize, change: fn(&mut [u8])) -> Probe {
    let mut frame = Frame::parse(index);
    let offset = frame.sections[section].offset;
    let page = &mut frame.body[offset as usize..][..PAGE_BYTES];
    change(&mut page[PAGE_BYTES - (PAGE_BYTES - 4) / item_bytes * item_bytes..]);
    seal(frame.file_id, offset, page);
    Probe::new(frame.to_file())
}

fn is_invalid_segment<T, I, R>(result: Result<T, Error<I, R>>) -> bool {
    matches!(result, Err(Error::Index(FileError::Corrupt(c))) if c.damage() == Damage::Segment)
}

#[test]
fn a_rebuild_refuses_selectors_that_disagree_with_the_runs() {
    let runs = tables(&deal(&paper_keys(20), 2, 0), &Bytewise, Compression::None);
    let builder = Options { split_bits: false, tags: false, ..Options::DEFAULT }.builder(Bytewise);
    let index = builder.build(&runs).unwrap();
    let changes: [fn(&mut [u8]); 4] = [
        |selectors| selectors[0] |= 0x80,
        |selectors| selectors[5] ^= 1,
        |selectors| selectors[5] = 2,
        |selectors| selectors[19] = 0x3F,
    ];
    for change in changes {
        let old = forge(&index, 0, 32 + 2 * 4, change).open_view(&runs, Bytewise).unwrap();
        assert!(is_invalid_segment(builder.rebuild(&old, &runs)));
    }
}

#[test]
fn a_rebuild_refuses_leaves_that_share_their_anchors() {
    const NODE_BYTES: usize = 576;
    // The first of six leaves has long anchors.
    let key = |n: usize| format!("{n:05}{}", "x".repeat(if n < 64 * 32 { 400 } else { 0 }));
    let order = HostOrder::FoldCase;
    let data = [RunData::of(1, (0..6 * 64 * 32).map(key), Some(b""))];
    let (runs, builder) =
        (tables(&data, &order, Compression::None), Options::DEFAULT.builder(order));
    let index = builder.build(&runs).unwrap();
    let nodes = Frame::parse(&index).sections.iter().position(|it| it.kind == 3).unwrap();
    let rebuild = |change| {
        let old = forge(&index, nodes, NODE_BYTES, change).open_view(&runs, order).unwrap();
        builder.rebuild(&old, &runs)
    };
    assert!(rebuild(|_| {}).is_ok());
    let forged = rebuild(|nodes| {
        (2..7).for_each(|leaf| nodes.copy_within(NODE_BYTES..2 * NODE_BYTES, leaf * NODE_BYTES));
    });
    assert!(
        matches!(forged, Err(Error::Index(FileError::Corrupt(c))) if c.damage() == Damage::Anchor)
    );
}

#[test]
fn a_jump_that_would_send_a_scan_backwards_or_past_the_end_is_an_error() {
    let keys = paper_keys(3 * 256);
    let data = [RunData::of(1, &keys[..256], Some(b"")), RunData::of(2, &keys[256..], None)];
    let runs = tables(&data, &Bytewise, Compression::None);
    let index = Options::DEFAULT.builder(Bytewise).build(&runs).unwrap();
    let section = Frame::parse(&index).sections.iter().position(|it| it.kind == 5).unwrap();
    let changes: [fn(&mut [u8]); 3] =
        [|jumps| jumps[16] = 1, |jumps| jumps[16] = 4, |jumps| jumps[20] = 4];
    for change in changes {
        let view = forge(&index, section, 8, change).open_view(&runs, Bytewise);
        let (view, mut cursor) = (view.unwrap(), Cursor::new(Visit::Live));
        assert_eq!(cursor.seek(&view, &keys[255]), Ok(true));
        assert!(is_invalid_segment(cursor.next(&view)));
    }
}

/// The errors of reading a table's entries twice over, each time key first.
fn checksum_errors<S: BlockSource<Error: std::fmt::Debug>>(source: S, bytes: usize) -> Vec<u64> {
    let runs = [Table::open(source, bytes as u64).unwrap()];
    let index = &files(&small_view()[..1], Options::DEFAULT, Compression::None)[1];
    let view = Remix::open(&index[..], index.len() as u64, &runs[..]).unwrap();
    let mut offsets = Vec::new();
    for mut cursor in [Cursor::new(Visit::Live), Cursor::new(Visit::Live)] {
        while cursor.next(&view).unwrap() {
            for read in [cursor.key(&view).map(drop), cursor.entry(&view).map(drop)] {
                let Err(error) = read else { continue };
                let Error::Run { id, error: FileError::Corrupt(corruption) } = error else {
                    panic!("{error:?}");
                };
                assert_eq!((id, corruption.damage()), (runs[0].id(), Damage::Checksum));
                offsets.push(corruption.offset());
            }
        }
    }
    offsets
}

#[test]
fn the_error_gives_the_blocks_offset_every_time_that_it_is_read() {
    let intact = small_view()[0].table_file(Bytewise, Compression::None);
    // Pages 2 to 4 are a jumbo block, whose key can be read without the last two.
    for (page, block, errors) in [(2, 2, 4), (3, 2, 2), (4, 2, 2), (1, 1, 2 * 2 * 17)] {
        let mut file = intact.clone();
        file[page * PAGE_BYTES + 100] ^= 1;
        let offsets = checksum_errors(&file[..], file.len());
        assert_eq!(offsets.len(), errors);
        assert!(offsets.iter().all(|offset| offset / PAGE_BYTES as u64 == block));
        let checked_once = CheckOnce::new(&file[..], file.len() as u64);
        assert_eq!(checksum_errors(checked_once, file.len()), offsets);
    }
}
