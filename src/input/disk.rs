//! Reads files and remembers what it saw, so that a reload is decided by content alone.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use zeroize::Zeroizing;

use super::text::{self, Contents, NotText};
use super::{Place, Problem, comments};

/// Why a file gave no text.
#[derive(Clone, Debug, PartialEq)]
pub enum Unread {
    Missing,
    /// Nothing but white space.
    Empty,
    Broken(Problem),
}

/// A source that is read in the background, so that a pass never waits for it.
pub trait Feed: Send + Sync {
    /// Zero until its first answer, and higher after each answer that differs from the last.
    fn generation(&self) -> u64;
    /// Returns by the source's deadline.
    fn wait_for_first_answer(&self);
    fn ask_now(&self);
}

/// The files, folders and feeds read in one pass, as they were then.
#[derive(Default)]
pub struct Disk {
    files: HashMap<PathBuf, Result<Contents, Unread>>,
    folders: HashMap<PathBuf, Result<Vec<PathBuf>, Unread>>,
    feeds: Vec<(Arc<dyn Feed>, u64)>,
}

impl Disk {
    pub fn text(&mut self, path: &Path) -> Result<Zeroizing<String>, Unread> {
        self.decoded(path, text::decode)
    }

    /// Allows a legacy code page in comments.
    pub fn toml(&mut self, path: &Path) -> Result<Zeroizing<String>, Unread> {
        self.decoded(path, comments::decode_toml)
    }

    /// For a file of which only one value will be picked.
    pub fn marked_text(&mut self, path: &Path) -> Result<Zeroizing<String>, Unread> {
        self.decoded(path, comments::decode_marked)
    }

    fn decoded(
        &mut self,
        path: &Path,
        decode: fn(&[u8]) -> Result<Zeroizing<String>, NotText>,
    ) -> Result<Zeroizing<String>, Unread> {
        let bytes = self
            .files
            .entry(path.to_owned())
            .or_insert_with(|| read(path))
            .as_ref()
            .map_err(Unread::clone)?;
        let text = decode(bytes).map_err(|fault| {
            Unread::Broken(
                Place {
                    line: Some(fault.line),
                    ..Place::file(text::shown_path(path))
                }
                .problem(fault),
            )
        })?;
        if text.trim().is_empty() {
            Err(Unread::Empty)
        } else {
            Ok(text)
        }
    }

    /// The files in a folder by name, without dot names, notes and editors' leftovers.
    pub fn list(&mut self, folder: &Path) -> Result<Vec<PathBuf>, Unread> {
        self.folders
            .entry(folder.to_owned())
            .or_insert_with(|| list(folder))
            .clone()
    }

    /// Whether anything that was read would read differently now.
    pub fn changed(&self) -> bool {
        self.feeds
            .iter()
            .any(|(feed, seen)| feed.generation() != *seen)
            || self.files.iter().any(|(path, seen)| read(path) != *seen)
            || self.folders.iter().any(|(path, seen)| list(path) != *seen)
    }

    /// To be called before the feed's answer is read.
    pub fn follow(&mut self, feed: Arc<dyn Feed>) {
        if !self
            .feeds
            .iter()
            .any(|(known, _)| Arc::ptr_eq(known, &feed))
        {
            let generation = feed.generation();
            self.feeds.push((feed, generation));
        }
    }

    pub fn feeds(&self) -> impl Iterator<Item = &dyn Feed> {
        self.feeds.iter().map(|(feed, _)| &**feed)
    }

    /// Waits for their first answers, and forgets them, so that they can be read again.
    pub fn wait_for_feeds(&mut self) {
        self.feeds
            .drain(..)
            .for_each(|(feed, _)| feed.wait_for_first_answer());
    }

    /// Whether a feed had yet to answer when it was read.
    pub fn was_too_early(&self) -> bool {
        self.feeds.iter().any(|(_, seen)| *seen == 0)
    }

    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.files.keys().map(PathBuf::as_path)
    }

    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        self.folders.keys().map(PathBuf::as_path)
    }
}

impl Unread {
    /// The problem for a file that has to be there. `place` is where it was named.
    pub fn problem(self, path: &Path, place: &Place) -> Problem {
        let path = text::shown_path(path);
        match self {
            Self::Missing => place.problem(format!(
                "{path} does not exist; create it or correct the path"
            )),
            Self::Empty => {
                place.problem(format!("{path} is empty; fill it in or correct the path"))
            }
            Self::Broken(problem) => problem,
        }
    }
}

fn read(path: &Path) -> Result<Contents, Unread> {
    text::read_file(path).map_err(|error| unread(path, &error))
}

fn list(folder: &Path) -> Result<Vec<PathBuf>, Unread> {
    let entries =
        fs::read_dir(folder).and_then(|entries| entries.map(|it| Ok(it?.path())).collect());
    let mut files: Vec<PathBuf> = entries.map_err(|error| unread(folder, &error))?;
    files.retain(|path| {
        !is_clutter(&path.file_name().unwrap_or_default().to_string_lossy()) && !path.is_dir()
    });
    files.sort();
    Ok(files)
}

/// Whether a file's name is a dot name, a note's or that of an editor's leftover.
pub fn is_clutter(name: &str) -> bool {
    // An editor's backup holds the previous secret, which must not stay valid by accident.
    let is_leftover = ["~", ".bak", ".orig", ".tmp", ".swp", ".md"]
        .iter()
        .any(|end| name.ends_with(end));
    name.starts_with(['.', '#']) || name.starts_with("README") || is_leftover
}

fn unread(path: &Path, error: &io::Error) -> Unread {
    if error.kind() == io::ErrorKind::NotFound {
        return Unread::Missing;
    }
    let message =
        format!("cannot be read: {error}; check the path and that hookvet's user may read it");
    Unread::Broken(Place::file(text::shown_path(path)).problem(message))
}
