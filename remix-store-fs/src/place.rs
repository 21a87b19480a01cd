//! Which folder a store's path stands for.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use remix_store::Lock;
use remix_store::mutex::Mutex;

use crate::folder::{self, Folder};
use crate::lock::Locked;

/// A path, and the folder that it led to when it was locked or first used.
#[derive(Debug)]
pub(crate) struct Place {
    /// Absolute, unless the path that was given could not be resolved or is a URL.
    pub(crate) path: PathBuf,
    chosen: Mutex<Chosen>,
}

#[derive(Debug, Default)]
struct Chosen {
    /// It counts for as long as the lock is held.
    locked: Weak<Locked>,
    /// Otherwise this does, until it is removed.
    first_used: Option<Arc<Folder>>,
}

impl Place {
    pub(crate) fn new(path: &Path) -> Self {
        let path = match url_scheme(path) {
            // Errors quote the path, and the rest of a URL may hold a password.
            Some(scheme) => format!("{scheme}://…").into(),
            None => std::path::absolute(path).unwrap_or_else(|_| path.to_owned()),
        };
        Self { path, chosen: Mutex::default() }
    }

    pub(crate) fn lock(&self) -> io::Result<Lock> {
        let mut chosen = self.chosen.lock();
        let folder = match chosen.locked.upgrade() {
            // The attempt will fail, and must not move the lock's holder to another folder.
            Some(locked) => Arc::clone(&locked.folder),
            None => Arc::new(folder::create(self.absolute()?)?),
        };
        let (locked, lock) = Locked::take(folder)?;
        *chosen = Chosen { locked: Arc::downgrade(&locked), first_used: None };
        Ok(lock)
    }

    pub(crate) fn folder(&self) -> io::Result<Arc<Folder>> {
        let mut chosen = self.chosen.lock();
        if let Some(locked) = chosen.locked.upgrade() {
            return Ok(Arc::clone(&locked.folder));
        }
        let folder = match chosen.first_used.take().filter(|folder| !folder.is_removed()) {
            Some(folder) => folder,
            None => Arc::new(folder::open(self.absolute()?)?),
        };
        Ok(Arc::clone(chosen.first_used.insert(folder)))
    }

    /// The folder, in which a file is about to be made.
    pub(crate) fn folder_to_write(&self) -> io::Result<Arc<Folder>> {
        let locked = self.chosen.lock().locked.upgrade();
        locked.map_or(Ok(()), |locked| locked.begin_writing())?;
        self.folder()
    }

    /// The path, unless it has come to lead to another folder.
    pub(crate) fn current_path(&self) -> Option<&Path> {
        let path = self.absolute().ok()?;
        self.folder().map_or(true, |folder| folder.is_at(path)).then_some(path)
    }

    fn absolute(&self) -> io::Result<&Path> {
        if self.path.is_absolute() {
            Ok(&self.path)
        } else if self.path.as_os_str().is_empty() {
            Err(io::Error::new(ErrorKind::InvalidInput, "the path is empty"))
        } else {
            refuse_url(&self.path)?;
            Err(io::Error::other("the path is relative, and the working directory is unknown"))
        }
    }
}

/// A URL would otherwise become a local folder, while its user believes the data to be on a server.
pub(crate) fn refuse_url(path: &Path) -> io::Result<()> {
    let message = "the folder's name looks like a misplaced or mistyped URL; give \
                   s3://BUCKET/PREFIX where a URL is taken, or put ./ before the name of a folder";
    url_scheme(path).map_or(Ok(()), |_| Err(io::Error::new(ErrorKind::InvalidInput, message)))
}

/// It also finds that of `s3:/bucket`, `s3:bucket` or `s3//bucket`. One letter is a Windows drive.
fn url_scheme(path: &Path) -> Option<String> {
    let name = path.to_string_lossy();
    let length = name.bytes().take_while(|it| it.is_ascii_alphanumeric() || b"+-".contains(it));
    let (word, rest) = name.split_at(length.count());
    let is_s3 = word.eq_ignore_ascii_case("s3");
    let is_url = word.len() > 1 && rest.starts_with(":/")
        || is_s3 && [":", "//", ";/"].iter().any(|start| rest.starts_with(start));
    is_url.then(|| word.into())
}

/// A clone shares the locked folder while the lock lasts, and otherwise follows the path anew.
impl Clone for Place {
    fn clone(&self) -> Self {
        let chosen = Chosen { locked: self.chosen.lock().locked.clone(), first_used: None };
        Self { path: self.path.clone(), chosen: Mutex::new(chosen) }
    }
}
