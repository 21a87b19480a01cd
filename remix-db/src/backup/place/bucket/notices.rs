//! The notices by which backups and prunings tell each other what they are about to do.

use super::objects::{Client, Series};
use crate::Result;
use crate::backup::blob::Blob;
use crate::backup::envelope::Envelope;
use crate::codec::{Decoder, put_number};
use crate::random::random_id;

const RUNNING: Envelope = Envelope(*b"REMIXRUN");
const PRUNING: Envelope = Envelope(*b"REMIXPRN");

/// Announces backup `id`, which may reuse blobs with these content `ids`. Returns `false` if another
/// run has that id.
pub(super) fn announce_backup(client: &Client, id: u64, ids: &[u64]) -> Result<bool> {
    let notice = RUNNING.seal(id, |out| {
        // So that two runs which race for an id send different bytes.
        put_number(out, random_id());
        put_number(out, ids.len() as u64);
        ids.iter().for_each(|&id| put_number(out, id));
    });
    client.create(&Series::Running.name(id), notice)
}

/// The content ids that backup `id` has announced. There are none once it has ended.
pub(super) fn wanted(client: &Client, id: u64) -> Result<Vec<u64>> {
    read(client, RUNNING, Series::Running, id, |input| {
        input.number()?;
        input.list(Decoder::number)
    })
}

/// Announces that `blobs` may be deleted, and returns the notice's number.
pub(super) fn condemn(client: &Client, blobs: &[Blob]) -> Result<u64> {
    let number = random_id();
    let notice = PRUNING.seal(number, |out| {
        put_number(out, blobs.len() as u64);
        blobs.iter().for_each(|blob| blob.encode(out));
    });
    client.put(&Series::Pruning.name(number), notice).map(|()| number)
}

/// The number of each pruning's notice, with the blobs that it names.
pub(super) fn condemned(client: &Client) -> Result<Vec<(u64, Vec<Blob>)>> {
    let blobs = |number| read(client, PRUNING, Series::Pruning, number, |it| it.list(Blob::decode));
    client.list(Series::Pruning)?.iter().map(|it| Ok((it.key, blobs(it.key)?))).collect()
}

fn read<T>(
    client: &Client,
    envelope: Envelope,
    series: Series,
    number: u64,
    decode: impl FnOnce(&mut Decoder<'_>) -> Option<Vec<T>>,
) -> Result<Vec<T>> {
    let name = series.name(number);
    let Some(bytes) = client.get(&name)? else { return Ok(Vec::new()) };
    envelope.open(client.store.describe(&name), number, &bytes, decode)
}
