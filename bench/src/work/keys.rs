//! Sets of keys.
//!
//! A key is known by its *slot*, and keys ascend with their slots. A load fills the even slots.
//! The odd ones are the missing keys, and take later inserts.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

/// The longest key that LMDB takes is 511 bytes, and an odd slot adds one.
const MAX_LISTED_BYTES: usize = 510;

#[derive(Clone)]
pub enum Keys {
    /// This many keys of 16 hex digits, spread over all 64 bits as hashes would be.
    Spread(usize),
    /// This many keys of 16 hex digits that count up, and so share most of them.
    Counted(usize),
    /// This many keys of 24 bytes that look random.
    Binary(usize),
    Listed(Arc<[Vec<u8>]>),
}

impl Keys {
    /// Up to `most` lines of a file.
    pub fn lines_of(file: &Path, most: usize) -> Result<Self> {
        let text = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        Self::listed(text.split(|&byte| byte == b'\n').take(most).map(Vec::from).collect(), file)
    }

    /// Up to `most` paths under a folder. Folders that cannot be listed are passed over.
    pub fn paths_under(root: &Path, most: usize) -> Result<Self> {
        let (mut paths, mut folders) = (Vec::new(), vec![PathBuf::from(root)]);
        while let Some(folder) = folders.pop() {
            for entry in
                fs::read_dir(folder).into_iter().flatten().flatten().take(most - paths.len())
            {
                paths.push(entry.path().as_os_str().as_bytes().to_vec());
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    folders.push(entry.path());
                }
            }
        }
        Self::listed(paths, root)
    }

    fn listed(mut keys: Vec<Vec<u8>>, source: &Path) -> Result<Self> {
        keys.retain(|key| (1..=MAX_LISTED_BYTES).contains(&key.len()) && !key.contains(&0));
        keys.sort_unstable();
        keys.dedup();
        ensure!(keys.len() >= 100, "{} gives only {} keys", source.display(), keys.len());
        Ok(Self::Listed(keys.into()))
    }

    /// How many a load writes. There are twice as many slots.
    pub fn count(&self) -> usize {
        match self {
            Self::Spread(count) | Self::Counted(count) | Self::Binary(count) => *count,
            Self::Listed(keys) => keys.len(),
        }
    }

    pub fn get(&self, slot: usize) -> Vec<u8> {
        let mut key = Vec::new();
        self.append(slot, &mut key);
        key
    }

    pub fn append(&self, slot: usize, to: &mut Vec<u8>) {
        match self {
            Self::Spread(count) => to.extend(hexadecimal(spread(slot, *count))),
            Self::Binary(count) => {
                to.extend(spread(slot, *count).to_be_bytes());
                to.extend(Rng::with_seed(!(slot as u64)).u128(..).to_be_bytes());
            }
            Self::Counted(_) => to.extend(hexadecimal(slot as u64)),
            Self::Listed(keys) => {
                to.extend_from_slice(&keys[slot / 2]);
                to.extend((slot % 2 == 1).then_some(0));
            }
        }
    }
}

/// A number that ascends with the slot, and is noise in the bits that the slots leave free.
fn spread(slot: usize, count: usize) -> u64 {
    let free_bits = (2 * count as u64 - 1).leading_zeros();
    let noise = (slot as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - free_bits);
    (slot as u64) << free_bits | noise
}

pub fn hexadecimal(number: u64) -> [u8; 16] {
    std::array::from_fn(|digit| b"0123456789abcdef"[(number >> (60 - 4 * digit)) as usize % 16])
}
