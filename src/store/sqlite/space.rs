//! Keeps a full disk from stopping the store for good.
//!
//! Removing a delivery takes room too: SQLite writes every change to its log first, and can reuse
//! the log only once the database file has taken all of it. So no transaction commits before that
//! file is large enough for it, and a reserve file stands ready to be given up.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use rustix::fs::{FallocateFlags, fallocate, fstatvfs};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::files::{Files, open_private, size_of};

const RESERVE: u64 = 2 << 20;

impl Files {
    /// Makes sure that the database file can take `size` bytes. SQLite ignores what lies beyond its
    /// last page.
    pub fn allocate(&self, size: u64) -> io::Result<()> {
        let present = self.database.metadata()?.len();
        if present < size
            && !try_allocate(&self.database, present, size)?
            && self.free_space()? < size - present
        {
            return Err(io::ErrorKind::StorageFull.into());
        }
        Ok(())
    }

    pub fn has_reserve(&self) -> io::Result<bool> {
        Ok(size_of(&self.reserve_path())? > 0)
    }

    /// Returns whether there was one.
    pub fn give_up_reserve(&self) -> io::Result<bool> {
        match std::fs::remove_file(self.reserve_path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            removed => removed.map(|()| true),
        }
    }

    pub fn make_reserve(&self) -> io::Result<()> {
        let size = self.reserve_size()?;
        let mut file = open_private(&self.reserve_path())?;
        let made = try_allocate(&file, 0, size).and_then(|is_allocated| {
            if is_allocated {
                Ok(())
            } else {
                file.write_all(&vec![0; size as usize])
            }
        });
        if made.is_err() {
            self.give_up_reserve()?;
        }
        made
    }

    /// Sets room aside for the log without lengthening it. A reserve that is given up goes to
    /// whichever program writes first, and this does not.
    pub fn allocate_log(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        match fallocate(
            self.open_wal()?,
            FallocateFlags::KEEP_SIZE,
            0,
            self.reserve_size()?,
        ) {
            // On a disk that is full already, the reserve is what is left.
            Ok(())
            | Err(Errno::NOSPC | Errno::DQUOT | Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => {
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Less on a very small disk, or under a limit on file size.
    pub fn reserve_size(&self) -> io::Result<u64> {
        self.share_of_disk(8, RESERVE)
    }

    /// One of so many `parts` of the disk or of the limit on file size, and no more than `most`.
    pub fn share_of_disk(&self, parts: u64, most: u64) -> io::Result<u64> {
        let disk = fstatvfs(&self.database)?;
        let known = [
            Some(disk.f_blocks.saturating_mul(disk.f_frsize)),
            getrlimit(Resource::Fsize).current,
        ];
        Ok(known
            .into_iter()
            .flatten()
            .map(|room| room / parts)
            .filter(|share| *share > 0)
            .fold(most, u64::min))
    }

    /// By how much a database of this `size` could grow, on its disk and under the limit on file
    /// size.
    pub fn room_to_grow(&self, size: u64) -> io::Result<u64> {
        let limit = getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX);
        Ok(self.free_space()?.min(limit.saturating_sub(size)))
    }

    pub fn free_space(&self) -> io::Result<u64> {
        let disk = fstatvfs(&self.database)?;
        // Some file systems do not say.
        Ok(if disk.f_blocks == 0 {
            u64::MAX
        } else {
            disk.f_bavail.saturating_mul(disk.f_frsize)
        })
    }

    fn reserve_path(&self) -> PathBuf {
        self.path.with_added_extension("reserve")
    }
}

/// Returns false where the file system cannot allocate ahead.
fn try_allocate(file: &File, from: u64, to: u64) -> io::Result<bool> {
    match fallocate(file, FallocateFlags::empty(), from, to - from) {
        Ok(()) => Ok(true),
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => Ok(false),
        Err(error) => Err(error.into()),
    }
}
