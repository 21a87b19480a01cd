//! Syncing a file as fully as its file system can.

use std::{fs, io};

/// Syncs a file's bytes and its length.
pub(crate) fn data(file: &fs::File) -> io::Result<()> {
    or_fsync(file.sync_data(), file)
}

/// Syncs all that is known of a file or a folder.
pub(crate) fn all(file: &fs::File) -> io::Result<()> {
    or_fsync(file.sync_all(), file)
}

/// On Apple's systems the standard library asks for `F_FULLFSYNC`, which SMB and some other file
/// systems refuse. Nothing was tried then, so this is no retry of a failed sync.
#[cfg(any(target_vendor = "apple", all(test, unix)))]
fn or_fsync(outcome: io::Result<()>, file: &fs::File) -> io::Result<()> {
    use rustix::io::{Errno, retry_on_intr};

    match outcome {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::NOTSUP) => {
            Ok(retry_on_intr(|| rustix::fs::fsync(file))?)
        }
        outcome => outcome,
    }
}

#[cfg(not(any(target_vendor = "apple", all(test, unix))))]
fn or_fsync(outcome: io::Result<()>, _: &fs::File) -> io::Result<()> {
    outcome
}

#[cfg(all(test, unix))]
mod tests {
    use std::os::fd::OwnedFd;

    use rustix::io::Errno;

    use super::*;

    #[test]
    fn only_a_refused_full_sync_gives_way_to_fsync() -> io::Result<()> {
        let after = |error: Errno, file: &fs::File| {
            or_fsync(Err(error.into()), file).err().and_then(|it| Errno::from_io_error(&it))
        };
        let file = tempfile::tempfile()?;
        assert_eq!(after(Errno::NOTSUP, &file), None);
        assert_eq!(after(Errno::IO, &file), Some(Errno::IO));
        // A pipe cannot be synced, which shows that `fsync` is called and its failure reported.
        let pipe = fs::File::from(OwnedFd::from(io::pipe()?.1));
        assert!(after(Errno::NOTSUP, &pipe).is_some());
        Ok(())
    }
}
