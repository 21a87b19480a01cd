//! `Remix::seek_path`, against the naive merge.

use fastrand::Rng;
use remix_index::{Bytewise, Compression, Run};

use crate::support::case::for_cases;
use crate::support::model::Model;
use crate::support::probe::{Probe, tables};

#[test]
fn a_seek_path_shows_the_stretch_of_the_merge_that_holds_the_key() {
    for_cases(60, 9, |case| {
        let data = case.runs(&Bytewise);
        let runs = tables(&data, &Bytewise, Compression::None);
        let index = case.options.builder(Bytewise).build(&runs).unwrap();
        let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
        let (model, mut random) = (Model::merge(&data, Bytewise), Rng::with_seed(case.seed));
        for key in (0..20).map(|_| model.nearby_key(&mut random)) {
            let Some(path) = view.seek_path(&key).unwrap() else {
                assert_eq!(model.through(&key), 0);
                continue;
            };
            let (before, shown) = model.versions.split_at(model.below(&key) - path.place);
            assert!(path.entries.len() <= shown.len());
            for (&(slot, position), version) in path.entries.iter().zip(shown) {
                let mut state = Default::default();
                let entry = runs[slot.run()].key(position, &mut state).unwrap();
                assert_eq!((entry.key, slot.run()), (&version.write.key[..], version.run));
                assert_eq!(slot.is_old_version(), version.is_old);
            }
            assert_eq!(path.is_match, model.get(&key).is_some());
            if path.is_match {
                assert!(path.compared.is_none_or(|compared| compared == path.place));
            }

            let first = &shown[0].write.key;
            let length = match before.last().filter(|_| case.options.split_bits) {
                Some(last) => {
                    last.write.key.iter().zip(first).take_while(|(a, b)| a == b).count() + 1
                }
                None => first.len(),
            };
            assert_eq!(path.anchor, first[..length]);
        }
    });
}
