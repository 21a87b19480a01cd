//! Finding the blob that already has what a backup is about to copy.

use hashbrown::{HashMap, HashSet};

use super::blob::{Blob, Content};
use super::place::Place;
use super::stamp;
use crate::{Error, Result};

pub(super) struct Inventory<'a> {
    place: &'a dyn Place,
    /// Each list is in order, so that all backups settle on the same of several copies.
    copies: HashMap<Content, Vec<Blob>>,
    /// What the file with each stamp has been found to hold.
    stamps: HashMap<u64, Content>,
}

impl<'a> Inventory<'a> {
    /// `blobs` are in order.
    pub(super) fn new(place: &'a dyn Place, blobs: &[Blob]) -> Self {
        let (mut copies, mut stamps) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        for blob in blobs {
            copies.entry(blob.content).or_default().push(*blob);
            stamps.insert(blob.stamp, blob.content);
        }
        Self { place, copies, stamps }
    }

    /// Takes in the stamps of the last backup of `source`, if they may help with any of `files`, each
    /// of which is a content id and a stamp. That is so for a store that has been restored or moved.
    pub(super) fn recall(&mut self, source: u64, files: &[(u64, u64)]) -> Result<()> {
        let ids = HashSet::<u64>::from_iter(self.copies.keys().map(|content| content.id));
        let may_be_there = |&(id, stamp): &(u64, u64)| {
            stamp != stamp::NONE && !self.stamps.contains_key(&stamp) && ids.contains(&id)
        };
        if !files.iter().any(may_be_there) {
            return Ok(());
        }
        for id in self.place.ids()?.into_iter().rev() {
            let record = match self.place.record(id) {
                // Damage to an old backup must not prevent a new one.
                Err(Error::Corruption { .. }) => None,
                record => record?,
            };
            if let Some(record) = record.filter(|record| record.source == source) {
                self.stamps.extend(record.files.iter().map(|it| (it.stamp, it.blob.content)));
                break;
            }
        }
        Ok(())
    }

    /// A whole blob of the file that has this content `id` and `stamp`.
    pub(super) fn find_stamped(&self, id: u64, stamp: u64) -> Result<Option<Blob>> {
        let content = self.stamps.get(&stamp).filter(|it| stamp != stamp::NONE && it.id == id);
        content.map_or(Ok(None), |&content| self.find(content))
    }

    /// A whole blob with this content.
    pub(super) fn find(&self, content: Content) -> Result<Option<Blob>> {
        for &blob in self.copies.get(&content).into_iter().flatten() {
            if self.place.is_whole(blob)? {
                return Ok(Some(blob));
            }
        }
        Ok(None)
    }
}
