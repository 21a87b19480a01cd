//! An open file of a simulated disk, for writing, for reading at an offset, or as a stream.

use std::fmt;
use std::io::{self, ErrorKind, Read};

use super::folder::Inode;
use super::step::{full, injected};
use super::{Fault, Operation, SimDisk};
use crate::{NewFile, ReadAt};

pub(super) struct Handle {
    pub(super) disk: SimDisk,
    pub(super) name: String,
    pub(super) inode: Inode,
}

impl Handle {
    pub(super) fn len(&self) -> usize {
        self.inode.lock().bytes().len()
    }

    fn write(&self, bytes: &[u8]) -> io::Result<()> {
        let state = self.disk.state.lock();
        let fits = state.free_bytes().min(bytes.len() as u64) as usize;
        self.inode.lock().append(&bytes[..fits]);
        if fits < bytes.len() {
            return Err(full());
        }
        Ok(())
    }
}

impl NewFile for Handle {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        match self.disk.step(Operation::Append, &self.name) {
            Fault::Short(limit) => {
                self.write(&bytes[..limit.min(bytes.len())])?;
                Err(injected(ErrorKind::WriteZero))
            }
            // A full disk must not hide the fault that a test has asked for.
            fault @ Fault::FailAfter(_) => fault.apply(|| self.write(bytes).or(Ok(()))),
            fault => fault.apply(|| self.write(bytes)),
        }
    }

    fn sync(&self) -> io::Result<()> {
        // A sync owes nothing to appends that land while the hook holds it up.
        let len = self.len();
        let fault = self.disk.step(Operation::Sync, &self.name);
        let _state = self.disk.state.lock();
        match fault {
            Fault::SkipSync => {}
            Fault::Fail(_) => self.inode.lock().fail_sync(len),
            _ => self.inode.lock().sync(len),
        }
        fault.apply(|| Ok(()))
    }
}

impl ReadAt for Handle {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let fault = self.disk.step(Operation::Read, &self.name);
        let limit = match fault {
            Fault::Short(limit) => limit.max(1).min(buffer.len()),
            _ => buffer.len(),
        };
        fault.apply(|| {
            let contents = self.inode.lock();
            let bytes = contents.bytes();
            let mut rest = &bytes[offset.min(bytes.len() as u64) as usize..];
            rest.read(&mut buffer[..limit])
        })
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").field("name", &self.name).finish_non_exhaustive()
    }
}

pub(super) struct Stream {
    pub(super) handle: Handle,
    pub(super) offset: u64,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.handle.read_at(self.offset, buffer)?;
        self.offset += count as u64;
        Ok(count)
    }
}
