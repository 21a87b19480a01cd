//! The least that passes for an object store: a map, with no thread and no runtime.

use std::collections::BTreeMap;
use std::io::{self, Cursor, ErrorKind, Read};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::UNIX_EPOCH;

use remix_db::store::{File, Listed, Lock, NewFile, Objects};
use remix_db::{Access, Cache, Requests, Store};

pub(crate) type Map = BTreeMap<String, Arc<[u8]>>;

#[derive(Clone, Debug, Default)]
pub(crate) struct MapStore(Arc<Mutex<Map>>);

#[derive(Debug)]
struct Upload(MapStore, String, Mutex<Vec<u8>>);

impl MapStore {
    pub(crate) fn new(map: Map) -> Self {
        Self(Arc::new(Mutex::new(map)))
    }

    pub(crate) fn map(&self) -> MutexGuard<'_, Map> {
        self.0.lock().unwrap()
    }

    fn get(&self, name: &str) -> io::Result<Vec<u8>> {
        Ok(self.map().get(name).ok_or(ErrorKind::NotFound)?.to_vec())
    }
}

impl Store for MapStore {
    fn describe(&self, name: &str) -> String {
        name.into()
    }

    fn lock(&self) -> io::Result<Lock> {
        Ok(Lock::new(()))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let top = |name: &String| name.split_once('/').map_or(&**name, |it| it.0).to_owned();
        let mut names = Vec::from_iter(self.map().keys().map(top));
        names.dedup();
        Ok(names)
    }

    fn list_with_sizes(&self) -> io::Result<Vec<(String, u64)>> {
        let size = |name: &str| self.map().get(name).map_or(0, |bytes| bytes.len() as u64);
        Ok(self.list()?.into_iter().map(|name| (name.clone(), size(&name))).collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(Upload(self.clone(), name.into(), Mutex::default())))
    }

    fn stream(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(Cursor::new(self.get(name)?)))
    }

    fn open(&self, name: &str, _: Access, cache: &Cache) -> io::Result<File> {
        Ok(File::mapped(self.get(name)?, cache))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.delete_all(&[name.into()])
    }

    fn sync_folder(&self) -> io::Result<()> {
        Ok(())
    }

    fn objects(&self) -> Option<&dyn Objects> {
        Some(self)
    }
}

impl Objects for MapStore {
    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()> {
        let is_ours = **self.map().entry(name.into()).or_insert_with(|| bytes[..].into()) == bytes;
        if is_ours { Ok(()) } else { Err(ErrorKind::AlreadyExists.into()) }
    }

    fn get_all(&self, names: &[String]) -> io::Result<Vec<Option<Vec<u8>>>> {
        Ok(names.iter().map(|name| self.get(name).ok()).collect())
    }

    fn list_after(&self, subfolder: &str, after: &str, limit: usize) -> io::Result<Vec<Listed>> {
        let (map, names) = (self.map(), format!("{subfolder}/{after}\0")..format!("{subfolder}0"));
        let found = map.range(names).take(limit);
        Ok(found.map(|(name, it)| Listed::new(name.clone(), it.len() as u64, UNIX_EPOCH)).collect())
    }

    fn delete_all(&self, names: &[String]) -> io::Result<()> {
        self.map().retain(|name, _| !names.contains(name));
        Ok(())
    }

    fn open_known(&self, name: &str, _: u64, _: u64, cache: &Cache) -> io::Result<File> {
        self.open(name, Access::Map, cache)
    }

    fn requests(&self) -> Requests {
        Requests::default()
    }
}

impl NewFile for Upload {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        self.2.lock().unwrap().extend_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.put(&self.1, self.2.lock().unwrap().clone())
    }
}
