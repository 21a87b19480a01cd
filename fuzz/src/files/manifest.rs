//! A manifest in an input: the start of the file, and then a part for each section, with its kind,
//! its flags and its body. The lengths of the sections, and the checksum, are left out.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::input::{Fields, PART, put_varint};

const HEADER_BYTES: usize = 12;
pub(crate) const CHECKSUM_BYTES: usize = 8;

/// The kinds of section.
pub(crate) mod section {
    pub(crate) const FOLDER: u8 = 1;
    pub(crate) const KEYSPACE_V1: u8 = 2;
    pub(crate) const CHAIN: u8 = 4;
    pub(crate) const KEYSPACE: u8 = 5;
    pub(crate) const SPLICE: u8 = 6;
    pub(crate) const DROP: u8 = 7;
    pub(crate) const VALUES: u8 = 8;
    pub(crate) const TENURE: u8 = 9;
}

/// The bytes of manifest `number`, from its start and its sections.
pub(crate) fn unpack(input: &[u8], number: u64) -> Vec<u8> {
    let mut parts = PART.split(input);
    let mut file = parts.next().unwrap_or_default().to_vec();
    for mut part in parts.map(Fields) {
        file.extend_from_slice(part.bytes(2));
        put_varint(&mut file, part.0.len() as u64);
        file.extend_from_slice(part.0);
    }
    file.extend(xxh3_64_with_seed(&file, number).to_le_bytes());
    file
}

/// The parts of the input that [`unpack`] makes `file` of.
pub(crate) fn parts(file: &[u8]) -> Vec<Vec<u8>> {
    let mut file = Fields(&file[..file.len() - CHECKSUM_BYTES]);
    let mut parts = vec![file.bytes(HEADER_BYTES).to_vec()];
    while !file.0.is_empty() {
        let (kind_and_flags, length) = (file.bytes(2), file.varint());
        parts.push([kind_and_flags, file.bytes(length as usize)].concat());
    }
    parts
}
