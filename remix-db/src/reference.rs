//! What a table holds in the place of a large value.

use remix_index::values::ValueId;

use crate::codec::{Decoder, put_number};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reference {
    pub(crate) id: ValueId,
    /// What the value took when it was first written, so that garbage is counted with no look at
    /// its file. It is at least one.
    pub(crate) bytes: u32,
}

impl Reference {
    /// About what one takes in a table.
    pub(crate) const USUAL_BYTES: usize = 8;

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        for number in [self.id.origin, self.id.slot.into(), self.bytes.into()] {
            put_number(out, number);
        }
    }

    #[inline]
    pub(crate) fn decode(encoded: &[u8]) -> Option<Self> {
        let mut input = Decoder::new(encoded);
        let id = ValueId { origin: input.number()?, slot: input.number()?.try_into().ok()? };
        let bytes = input.number()?.try_into().ok().filter(|&bytes| bytes > 0)?;
        input.is_empty().then_some(Self { id, bytes })
    }
}
