//! The frame of a file, written from `docs/format.md` and not from the crate's code.

use xxhash_rust::xxh3::xxh3_64_with_seed;

const FOOTER_BYTES: usize = 24;
const SECTION_BYTES: usize = 20;

/// Fills in the checksum of a block that lies at `offset`.
pub(crate) fn seal(file_id: u64, offset: u64, block: &mut [u8]) {
    let seed = file_id.wrapping_mul(0x9E37_79B9_7F4A_7C15).wrapping_add(offset);
    let checksum = xxh3_64_with_seed(&block[4..], seed) as u32;
    block[..4].copy_from_slice(&checksum.to_le_bytes());
}

/// A little-endian number of any width.
fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Section {
    pub(crate) kind: u16,
    pub(crate) flags: u16,
    pub(crate) offset: u64,
    pub(crate) bytes: u64,
}

/// A file taken apart, to be changed and put together with a good checksum on its trailer.
#[derive(Clone)]
pub(crate) struct Frame {
    pub(crate) body: Vec<u8>,
    pub(crate) header: Vec<u8>,
    pub(crate) sections: Vec<Section>,
    pub(crate) file_id: u64,
    pub(crate) version: u32,
    pub(crate) magic: [u8; 8],
}

impl Frame {
    pub(crate) fn parse(file: &[u8]) -> Self {
        let (rest, footer) = file.split_at(file.len() - FOOTER_BYTES);
        let (body, rest) = rest.split_at(file.len() - number(&footer[8..10]) as usize);
        let directory_bytes = number(&footer[10..12]) as usize * SECTION_BYTES;
        let (header, directory) = rest.split_at(rest.len() - directory_bytes);
        let section = |bytes: &[u8]| Section {
            kind: number(&bytes[..2]) as u16,
            flags: number(&bytes[2..4]) as u16,
            offset: number(&bytes[4..12]),
            bytes: number(&bytes[12..]),
        };
        Self {
            body: body.into(),
            header: header[4..].into(),
            sections: directory.chunks(SECTION_BYTES).map(section).collect(),
            file_id: number(&footer[..8]),
            version: number(&footer[12..16]) as u32,
            magic: footer[16..].try_into().unwrap(),
        }
    }

    /// Appends a section of one page, with `bytes` at `at` in it.
    pub(crate) fn push_page(&mut self, kind: u16, flags: u16, at: usize, bytes: &[u8]) {
        let offset = self.body.len() as u64;
        let mut page = [0; 4096];
        page[at..][..bytes.len()].copy_from_slice(bytes);
        seal(self.file_id, offset, &mut page);
        self.body.extend(page);
        self.sections.push(Section { kind, flags, offset, bytes: 4096 });
    }

    pub(crate) fn to_file(&self) -> Vec<u8> {
        let mut trailer = [&[0; 4], &self.header[..]].concat();
        for section in &self.sections {
            trailer.extend([section.kind, section.flags].map(u16::to_le_bytes).as_flattened());
            trailer.extend([section.offset, section.bytes].map(u64::to_le_bytes).as_flattened());
        }
        let counts = [trailer.len() + FOOTER_BYTES, self.sections.len()];
        trailer.extend(self.file_id.to_le_bytes());
        trailer.extend(counts.map(|count| (count as u16).to_le_bytes()).as_flattened());
        trailer.extend(self.version.to_le_bytes());
        trailer.extend(self.magic);
        seal(self.file_id, self.body.len() as u64, &mut trailer);
        [&self.body[..], &trailer].concat()
    }
}
