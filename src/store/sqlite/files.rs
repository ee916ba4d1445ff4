//! The store's files on disk: who may use them, and whether they are still there.

use std::fs::{File, Metadata, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use crate::store::error::{Result, StoreError};

const DATABASE_MAGIC: &[u8] = b"SQLite format 3\0";
/// Where the header counts changes, and changes to the schema.
const COUNTERS: [u64; 2] = [24, 40];
/// The fourth byte gives the byte order.
const WAL_MAGIC: &[u8] = b"\x37\x7f\x06";

/// The database file, open for as long as any connection is: closing any descriptor of it would
/// drop all of the process's SQLite locks on it.
pub struct Files {
    pub path: PathBuf,
    pub database: File,
    companions: OnceLock<Companions>,
    /// The highest seen of each of the header's counters.
    counters: [AtomicU32; 2],
}

/// The two files that SQLite keeps beside a database, as they were when it was opened.
struct Companions {
    wal: File,
    /// SQLite locks this one too, so it is never opened here.
    shared_memory: Inode,
}

/// Device and inode number.
type Inode = (u64, u64);

/// Held by the one process that may deliver from the store or change its format.
pub struct Lock {
    _file: File,
}

impl Lock {
    /// `None` while another process has it.
    pub fn take(path: &Path) -> Result<Option<Self>> {
        let file = open_private(&path.with_added_extension("lock"))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self { _file: file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => {
                tracing::warn!(
                    "the hold store cannot be locked, so make sure that only this proxy uses it: \
                     {error}"
                );
                Ok(Some(Self { _file: file }))
            }
        }
    }
}

impl Files {
    /// Whether there is a database at `path`. SQLite would delete a log that it found without one.
    pub fn exist(path: &Path) -> Result<bool> {
        let wal = companion(path, "-wal");
        match (size_of(path)?, size_of(&wal)?) {
            (0, 1..) => Err(StoreError::Unusable(format!(
                "the hold store is missing or empty, but its log is there and may hold \
                 deliveries; put the store back, or move {} away too: the two belong together",
                wal.display()
            ))),
            (size, _) => Ok(size > 0),
        }
    }

    /// Creates the file if it is missing.
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self {
            path: path.to_owned(),
            database: open_private(path)?,
            companions: OnceLock::new(),
            counters: Default::default(),
        })
    }

    /// Notes the files that SQLite has made, for [`Self::check`].
    pub fn remember_companions(&self) -> Result<()> {
        let wal = File::open(companion(&self.path, "-wal"))?;
        let shared_memory = inode(&companion(&self.path, "-shm").metadata()?);
        self.companions
            .get_or_init(|| Companions { wal, shared_memory });
        Ok(())
    }

    /// SQLite goes on committing to a file that was deleted or overwritten, and none of it would
    /// survive a restart.
    pub fn check(&self) -> Result<()> {
        check_in_place(&self.path, inode(&self.database.metadata()?))?;
        if !starts_with(&self.database, DATABASE_MAGIC)? || self.has_gone_back()? {
            return Err(StoreError::Damaged);
        }
        let Some(Companions { wal, shared_memory }) = self.companions.get() else {
            return Ok(());
        };
        check_in_place(&companion(&self.path, "-wal"), inode(&wal.metadata()?))?;
        check_in_place(&companion(&self.path, "-shm"), *shared_memory)?;
        // A checkpoint may empty the log at any moment.
        if !starts_with(wal, WAL_MAGIC)? && self.wal_size()? > 0 && !starts_with(wal, WAL_MAGIC)? {
            return Err(StoreError::Damaged);
        }
        Ok(())
    }

    /// As when a backup has been copied over it.
    fn has_gone_back(&self) -> io::Result<bool> {
        for (offset, highest) in COUNTERS.into_iter().zip(&self.counters) {
            let known = highest.load(SeqCst);
            let mut counter = [0; 4];
            self.database.read_at(&mut counter, offset)?;
            if u32::from_be_bytes(counter) < known {
                return Ok(true);
            }
            highest.fetch_max(u32::from_be_bytes(counter), SeqCst);
        }
        Ok(false)
    }

    pub fn open_wal(&self) -> io::Result<File> {
        OpenOptions::new()
            .write(true)
            .open(companion(&self.path, "-wal"))
    }

    pub fn wal_size(&self) -> io::Result<u64> {
        size_of(&companion(&self.path, "-wal"))
    }
}

fn check_in_place(path: &Path, known: Inode) -> Result<()> {
    match path.metadata() {
        Ok(found) if inode(&found) == known => Ok(()),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
        _ => Err(StoreError::Unusable(format!(
            "{} was deleted or replaced while in use, so nothing new is held; restart hookvet \
             once what it holds has been delivered",
            path.display()
        ))),
    }
}

fn starts_with(file: &File, magic: &[u8]) -> io::Result<bool> {
    let mut start = [0; DATABASE_MAGIC.len()];
    let size = file.read_at(&mut start, 0)?;
    Ok(start[..size].starts_with(magic))
}

/// Through a link, SQLite keeps its files beside the database that the link points to.
fn companion(path: &Path, suffix: &str) -> PathBuf {
    let target = path
        .read_link()
        .map(|target| path.with_file_name("").join(target));
    let mut name = target.as_deref().unwrap_or(path).as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn inode(file: &Metadata) -> Inode {
    (file.dev(), file.ino())
}

/// Zero for a file that is missing.
pub(super) fn size_of(path: &Path) -> io::Result<u64> {
    match path.metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
        found => Ok(found?.len()),
    }
}

pub(super) fn open_private(path: &Path) -> io::Result<File> {
    OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)
}
