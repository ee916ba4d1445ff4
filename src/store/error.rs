//! What goes wrong with the hold store, each with its remedy.

use std::{fmt, io};

use rusqlite::ErrorCode;

/// The result of an operation on the hold store.
pub type Result<T> = std::result::Result<T, StoreError>;

/// Why an operation on the hold store had no effect.
#[derive(Clone, Debug, PartialEq)]
pub enum StoreError {
    OverQuota,
    /// An operator's order that cannot be followed.
    Refused(String),
    Full,
    /// With the system's words. A limit on file size or a disk quota shows as this.
    Io(String),
    /// Another process is writing.
    Locked,
    /// The deadline passed. The operation may yet take effect.
    Stalled,
    Damaged,
    /// The file is not, or is no longer, one to write to.
    Unusable(String),
    /// PostgreSQL cannot be reached, or takes no writes.
    Away(String),
    /// PostgreSQL has refused a statement, in these words.
    Postgres(String),
    /// A record is encrypted with a key that this process does not have.
    WrongKey,
}

impl StoreError {
    pub fn may_be_lack_of_space(&self) -> bool {
        matches!(self, Self::Full | Self::Io(_))
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OverQuota => f.write_str(
                "the route's hold quota is used up; drop dead deliveries, or raise hold.max_bytes \
                 and hold.max_count",
            ),
            Self::Full => f.write_str("the hold store's disk is full; free some space"),
            Self::Io(cause) => write!(
                f,
                "the hold store failed: {cause}; check that its disk has space and that hookvet \
                 may write there"
            ),
            Self::Locked => {
                f.write_str("the hold store is locked; end the other program's transaction")
            }
            Self::Stalled => f.write_str(
                "the hold store does not answer in time; check its disk or its server, and that \
                 no other program keeps it locked",
            ),
            Self::Damaged => f.write_str(
                "the hold store is damaged; stop hookvet and move the file away with its -wal, \
                 then restore a backup, or start again and run `hookvet held salvage` on it",
            ),
            Self::Away(cause) => write!(
                f,
                "PostgreSQL cannot be used: {cause}; check the database and `store.postgres`"
            ),
            Self::Postgres(cause) => write!(
                f,
                "PostgreSQL has refused a statement: {cause}; check its log, and the rights of \
                 the user in `store.postgres`"
            ),
            Self::WrongKey => f.write_str(
                "the store has records that are encrypted with a key that is not in `store.key`; \
                 add that key to the list. Nothing has been changed",
            ),
            Self::Refused(message) | Self::Unusable(message) => f.write_str(message),
        }
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::Full,
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => Self::Locked,
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::Damaged,
            _ => Self::Io(error.to_string()),
        }
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io(error.to_string()),
        }
    }
}

impl From<StoreError> for io::Error {
    fn from(error: StoreError) -> Self {
        Self::other(error.to_string())
    }
}
