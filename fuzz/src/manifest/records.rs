//! Taking apart the records in the sections that a writer made, so that seeds can rearrange them.

use crate::input::{Fields, put_varint};

/// In the place of a table's size: it is kept from the partition that a splice replaces.
const KEPT_TABLE: u8 = 0;

const EXPIRY_QUANTILES: u64 = 16;

/// A keyspace's name and options, less those that format 2 adds.
pub(super) fn settings_in_format_1(settings: &[u8]) -> &[u8] {
    Fields(settings).taken_by(|it| {
        let (_name, _codec_and_segment_size, _table_bytes) =
            (it.string(), it.bytes(2), it.varint());
    })
}

pub(super) struct Partition<'a> {
    /// Its first key. In an upper level, also its end and its pending deletes.
    pub(super) placement: &'a [u8],
    /// Its index's number and size, and its live keys.
    index: &'a [u8],
    tables: Vec<Table<'a>>,
    /// The top of its index's tree, a flag, and if that is set the dead bytes of each table.
    rest: &'a [u8],
}

struct Table<'a> {
    number: &'a [u8],
    /// The fields after its number that format 1 has too.
    facts: &'a [u8],
}

impl<'a> Partition<'a> {
    pub(super) fn of_bottom_level(list: &'a [u8]) -> Vec<Self> {
        Self::all(list, |it| {
            it.string();
        })
    }

    pub(super) fn only_of_upper_level(list: &'a [u8]) -> Self {
        let mut all = Self::all(list, |it| {
            let (_start, _end) = (it.string(), it.string());
            let (_pending_bytes, _sampled_bytes, _is_urgent) =
                (it.varint(), it.varint(), it.byte());
        });
        assert_eq!(all.len(), 1);
        all.remove(0)
    }

    fn all(list: &'a [u8], take_placement: fn(&mut Fields<'a>)) -> Vec<Self> {
        let mut rest = Fields(list);
        let all = Vec::from_iter((0..rest.varint()).map(|_| {
            let placement = rest.taken_by(take_placement);
            let index = rest.taken_by(|it| it.skip_varints(3));
            let tables = Vec::from_iter((0..rest.varint()).map(|_| Table::take(&mut rest)));
            let last_fields = rest.taken_by(|it| {
                it.skip_varints(4);
                let is_counted = it.byte() == 1;
                it.skip_varints(if is_counted { 2 * tables.len() as u64 } else { 0 });
            });
            Self { placement, index, tables, rest: last_fields }
        }));
        assert!(rest.0.is_empty(), "a partition has fields that are unknown here");
        all
    }

    /// It lacks the placement, which the two levels of format 1 store in different ways.
    pub(super) fn in_format_1(&self) -> Vec<u8> {
        self.index_and_tables(|table| table.facts)
    }

    /// The same partition, with each table given by its number alone.
    pub(super) fn with_kept_tables(&self) -> Vec<u8> {
        [self.placement, &self.index_and_tables(|_| &[KEPT_TABLE]), self.rest].concat()
    }

    fn index_and_tables(&self, after_number: fn(&Table<'a>) -> &'a [u8]) -> Vec<u8> {
        let mut out = self.index.to_vec();
        put_varint(&mut out, self.tables.len() as u64);
        out.extend(
            self.tables.iter().flat_map(|table| [table.number, after_number(table)]).flatten(),
        );
        out
    }
}

impl<'a> Table<'a> {
    fn take(rest: &mut Fields<'a>) -> Self {
        let number = rest.taken_by(|it| it.skip_varints(1));
        let facts = rest.taken_by(|it| {
            let [_bytes, _id, _data_bytes, _entries] = [(); 4].map(|()| it.varint());
            let (_first_key, _last_key, _flag_and_codec) = (it.string(), it.string(), it.bytes(2));
        });
        let [_raw_bytes, _value_bytes, _largest_bytes, _large_value_bytes] =
            [(); 4].map(|()| rest.varint());
        let (_has_unfolded, has_expiries) = (rest.byte(), rest.byte() == 1);
        if has_expiries {
            let (_has_lasting, _bytes, _earliest) = (rest.byte(), rest.varint(), rest.varint());
            rest.skip_varints(EXPIRY_QUANTILES);
        }
        Self { number, facts }
    }
}

pub(super) struct ValueFile<'a> {
    /// All its fields, as they are stored.
    pub(super) record: &'a [u8],
    pub(super) first_origin: u64,
    pub(super) value_bytes: u64,
}

impl<'a> ValueFile<'a> {
    /// The files that an edit adds. It must remove none.
    pub(super) fn added_by(edit: &'a [u8]) -> Vec<Self> {
        let mut rest = Fields(edit);
        assert_eq!(rest.varint(), 0);
        (0..rest.varint()).map(|_| Self::take(&mut rest)).collect()
    }

    fn take(rest: &mut Fields<'a>) -> Self {
        let mut numbers = [0; 8];
        let record = rest.taken_by(|it| {
            numbers = numbers.map(|_| it.varint());
            let (_least_key, _greatest_key, _codec) = (it.string(), it.string(), it.byte());
        });
        let [_number, _bytes, _id, first_origin, _last_origin, _directory, _values, value_bytes] =
            numbers;
        Self { record, first_origin, value_bytes }
    }
}
