//! The local backend against the contract, and against what else a real folder can hold.

use std::fs;
use std::io::{ErrorKind, Result};

use remix_index::BlockSource;
use remix_store::{Access, Cache, Pin, Store, conformance};
use remix_store_fs::FsStore;
use tempfile::tempdir;

fn conforms(access: Access) -> Result<()> {
    let parent = tempdir()?;
    let mut count = 0;
    conformance::check(access, || {
        count += 1;
        FsStore::new(parent.path().join(format!("{count}/nested/store")))
    });
    Ok(())
}

#[test]
fn conforms_with_maps() -> Result<()> {
    conforms(Access::Map)
}

#[test]
fn conforms_with_pread() -> Result<()> {
    conforms(Access::Pread)
}

#[test]
fn plain_file_in_place_of_the_folder_is_named_and_left_alone() -> Result<()> {
    let parent = tempdir()?;
    let path = parent.path().join("notes.txt");
    fs::write(&path, "notes")?;
    for store in [FsStore::new(&path), FsStore::new(path.join("store"))] {
        for error in [store.lock().unwrap_err(), store.list().unwrap_err()] {
            assert_eq!(error.kind(), ErrorKind::NotADirectory);
            assert!(error.to_string().contains("notes.txt is a file"), "{error}");
        }
    }
    assert_eq!(fs::read(path)?, b"notes");
    Ok(())
}

#[test]
fn empty_path_is_not_the_working_directory() {
    let store = FsStore::new("");
    assert_eq!(store.lock().unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(store.stream("Cargo.toml").err().map(|it| it.kind()), Some(ErrorKind::InvalidInput));
}

#[test]
fn relative_path_is_resolved_at_once() -> Result<()> {
    let expected = std::env::current_dir()?.join("store").join("table");
    assert_eq!(FsStore::new("store").local_path("table"), Some(expected));
    Ok(())
}

#[test]
fn subfolder_is_listed_but_cannot_be_opened() -> Result<()> {
    let folder = tempdir()?;
    fs::create_dir(folder.path().join("photos"))?;
    let store = FsStore::new(&folder);
    assert_eq!(store.list()?, ["photos"]);
    assert!(store.stream("photos").is_err());
    assert!(store.open("photos", Access::Map, &Cache::new(0)).is_err());
    Ok(())
}

#[test]
fn file_truncated_under_pread_reads_short() -> Result<()> {
    let folder = tempdir()?;
    let path = folder.path().join("table");
    fs::write(&path, "long enough")?;
    let file = FsStore::new(&folder).open("table", Access::Pread, &Cache::new(0))?;
    fs::write(&path, "long")?;
    assert_eq!(file.read(0..11, &mut Pin::default())?, b"long");
    Ok(())
}

#[cfg(unix)]
mod unix {
    use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

    use super::*;

    #[test]
    fn unused_lock_leaves_no_file_and_holds_under_another_path() -> Result<()> {
        let parent = tempdir()?;
        let (path, alias) = (parent.path().join("store"), parent.path().join("alias"));
        let lock = FsStore::new(&path).lock()?;
        symlink(&path, &alias)?;
        assert_eq!(FsStore::new(alias).lock().unwrap_err().kind(), ErrorKind::WouldBlock);
        drop(lock);
        assert_eq!(fs::read_dir(path)?.count(), 0);
        Ok(())
    }

    #[test]
    fn copy_within_a_file_system_is_a_hard_link_even_through_a_symbolic_one() -> Result<()> {
        let (source, target) = (tempdir()?, tempdir()?);
        fs::write(source.path().join("table"), "bytes")?;
        symlink("table", source.path().join("alias"))?;
        let inode = fs::metadata(source.path().join("table"))?.ino();
        for name in ["alias", "table"] {
            FsStore::new(&target).copy_from(&FsStore::new(&source), name)?;
            assert_eq!(fs::symlink_metadata(target.path().join(name))?.ino(), inode);
        }
        Ok(())
    }

    /// The permissions do not bind root, so this also checks that the folder did not change.
    #[test]
    fn read_only_folder_can_be_read() -> Result<()> {
        let folder = tempdir()?;
        let path = folder.path().join("table");
        fs::write(&path, "bytes")?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o444))?;
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o555))?;
        let modified = fs::metadata(&folder)?.modified()?;

        let store = FsStore::new(&folder);
        assert_eq!(store.list()?, ["table"]);
        assert_eq!(std::io::read_to_string(store.stream("table")?)?, "bytes");
        for access in [Access::Map, Access::Pread] {
            let file = store.open("table", access, &Cache::new(0))?;
            assert_eq!(file.read(0..5, &mut Pin::default())?, b"bytes");
        }
        assert_eq!(fs::metadata(&folder)?.modified()?, modified);
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755))
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn name_that_is_not_utf8_is_listed() -> Result<()> {
        let folder = tempdir()?;
        fs::write(folder.path().join(OsStr::from_bytes(b"caf\xE9")), "")?;
        assert_eq!(FsStore::new(&folder).list()?, ["caf\u{FFFD}"]);
        Ok(())
    }

    #[test]
    fn mapped_file_holds_no_descriptor() -> Result<()> {
        let folder = tempdir()?;
        let path = folder.path().canonicalize()?.join("table");
        fs::write(&path, "bytes")?;
        for (access, expected) in [(Access::Map, 0), (Access::Pread, 1)] {
            let file = FsStore::new(&folder).open("table", access, &Cache::new(0))?;
            assert_eq!(file.is_mapped(), access == Access::Map);
            let descriptors = fs::read_dir("/proc/self/fd")?
                .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok())
                .filter(|target| *target == path);
            assert_eq!(descriptors.count(), expected);
        }
        Ok(())
    }
}
