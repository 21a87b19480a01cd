//! A log in an input: its header less the checksum, and then a part for each record. That has a byte
//! that may spoil the record, its distance from the synced offset, and its payload.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::input::{Fields, PART, put_varint};

const HEADER_BYTES: usize = 28;
const CHECKSUM_BYTES: usize = 4;
const RECORD_CHECK_BYTES: usize = 2 + CHECKSUM_BYTES;

/// The ways to spoil a record. Any other byte leaves it whole.
const BAD_HEADER: u8 = 1;
const BAD_PAYLOAD: u8 = 2;
/// Four more bytes come before the payload, and are stored as its length.
const OWN_LENGTH: u8 = 3;
/// The rest of the part is stored as it is.
pub(crate) const RAW: u8 = 4;

pub(crate) fn unpack(input: &[u8]) -> Vec<u8> {
    let mut parts = PART.split(input);
    let mut log = parts.next().unwrap_or_default().to_vec();
    let seed = xxh3_64(&log);
    log.extend((seed as u32).to_le_bytes());
    for mut part in parts.map(Fields) {
        let spoil = part.byte();
        if spoil != RAW {
            let synced = (log.len() as u64).wrapping_sub(part.number(4));
            let length = if spoil == OWN_LENGTH { part.number(4) } else { part.0.len() as u64 };
            let mut numbers = Vec::new();
            [length, synced].into_iter().for_each(|number| put_varint(&mut numbers, number));
            let hash = xxh3_64_with_seed(&numbers, seed.wrapping_add(log.len() as u64));
            let checksum = (hash ^ xxh3_64(part.0)) as u32 ^ u32::from(spoil == BAD_PAYLOAD);
            log.extend(((hash >> 48) as u16 ^ u16::from(spoil == BAD_HEADER)).to_le_bytes());
            log.extend(checksum.to_le_bytes());
            log.extend(numbers);
        }
        log.extend_from_slice(part.0);
    }
    log
}

/// The input that [`unpack`] makes `log` of.
pub(crate) fn pack(log: &[u8]) -> Vec<u8> {
    let mut rest = Fields(log);
    let mut parts = vec![rest.bytes(HEADER_BYTES + CHECKSUM_BYTES)[..HEADER_BYTES].to_vec()];
    while !rest.0.is_empty() {
        let offset = (log.len() - rest.0.len()) as u64;
        rest.bytes(RECORD_CHECK_BYTES);
        let (length, unsynced_bytes) = (rest.varint(), (offset - rest.varint()) as u32);
        parts.push([&[0][..], &unsynced_bytes.to_le_bytes(), rest.bytes(length as usize)].concat());
    }
    PART.join(&parts)
}
