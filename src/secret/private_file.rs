//! Files that hold secrets: private, locked, and after a crash either old or new, never half.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

/// Held from before a file is read until after it is replaced.
pub struct Locked {
    path: PathBuf,
    _lock: File,
}

impl Locked {
    /// Waits for any other writer.
    pub fn new(path: &Path) -> io::Result<Self> {
        // Through a link, the file that it points to is the one to replace.
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        fs::create_dir_all(folder_of(&path))?;
        let name = hidden(&path, "lock");
        let lock = open_beside(&path, &name)
            .map_err(|error| io::Error::other(format!("{}: {error}", name.display())))?;
        lock.lock()?;
        Ok(Self { path, _lock: lock })
    }

    pub fn replace(&self, contents: &[u8]) -> io::Result<()> {
        // A fixed name, so that what a crash leaves behind is cleared by the next write.
        let draft = hidden(&self.path, "new");
        remove_if_there(&draft)?;
        let written = self
            .write_draft(&draft, contents)
            .and_then(|()| fs::rename(&draft, &self.path));
        if let Err(error) = written {
            return Err(match remove_if_there(&draft) {
                Ok(()) => error,
                Err(left) => io::Error::other(format!(
                    "{error}, and {} is left behind: {left}",
                    draft.display()
                )),
            });
        }
        File::open(folder_of(&self.path))?.sync_all()
    }

    pub fn remove(&self) -> io::Result<()> {
        remove_if_there(&self.path)?;
        File::open(folder_of(&self.path))?.sync_all()
    }

    fn write_draft(&self, draft: &Path, contents: &[u8]) -> io::Result<()> {
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(draft)?;
        if let Ok(old) = fs::metadata(&self.path) {
            take_after(&file, &old)?;
        }
        file.write_all(contents)?;
        file.sync_all()
    }
}

/// Opens a companion of `main` for appending. A new one takes the owner of `main`, so that one
/// command run as root does not lock the service's own user out.
pub fn open_beside(main: &Path, path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).append(true).mode(0o600);
    match options.clone().create_new(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => options.open(path),
        created => created.inspect(|file| {
            #[expect(
                clippy::let_underscore_must_use,
                reason = "`main` may be new, and replacing it reports the rest"
            )]
            let _ = fs::metadata(main)
                .and_then(|main| fchown(file, Some(main.uid()), Some(main.gid())));
        }),
    }
}

pub fn remove_if_there(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| {
        if error.kind() == io::ErrorKind::NotFound {
            Ok(())
        } else {
            Err(error)
        }
    })
}

fn take_after(file: &File, old: &Metadata) -> io::Result<()> {
    let new = file.metadata()?;
    // A group that has no rights of its own need not be kept, and the owner may not be in it.
    let group_matters = (old.mode() >> 3) & 0o7 != old.mode() & 0o7;
    if let Err(error) = fchown(file, Some(old.uid()), Some(old.gid()))
        && (new.uid() != old.uid() || group_matters && new.gid() != old.gid())
    {
        return Err(io::Error::other(format!(
            "its owner and group cannot be kept ({error})"
        )));
    }
    file.set_permissions(old.permissions())
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

fn hidden(path: &Path, suffix: &str) -> PathBuf {
    path.with_file_name(format!(
        ".{}.{suffix}",
        path.file_name().unwrap_or_default().to_string_lossy()
    ))
}
