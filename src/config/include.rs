//! The files that `include` names, which have more `[routes]` and `[schemes]`.

use std::path::{Path, PathBuf};

use wildmatch::WildMatch;
use zeroize::Zeroizing;

use super::raw::{RawConfig, RawIncluded};
use crate::input::{Disk, Field, Named, Place, Problem, Problems, Unread, salvage_document};

/// All that settings are read from.
#[derive(Clone, Default, PartialEq)]
pub struct Texts {
    pub main: Zeroizing<String>,
    /// In the order of `include`, and within a pattern by name.
    pub included: Vec<(PathBuf, Zeroizing<String>)>,
    pub unreadable: Vec<Problem>,
}

impl Texts {
    /// Relative paths start at `folder`.
    pub fn with_included(
        main: Zeroizing<String>,
        origin: &Place,
        folder: &Path,
        disk: &mut Disk,
    ) -> Self {
        let mut texts = Self {
            main,
            ..Self::default()
        };
        if !texts.main.contains("include") {
            return texts;
        }
        // What is wrong with it is reported when the settings are read.
        let (raw, _) = salvage_document::<RawConfig>(origin, &texts.main, &mut Problems::default());
        let place = raw.include.place(origin);
        for pattern in raw.include.items() {
            match files(&folder.join(pattern), disk, place) {
                Ok(files) => files
                    .into_iter()
                    .for_each(|file| texts.add(file, disk, place)),
                Err(problem) => texts.unreadable.push(problem),
            }
        }
        texts
    }

    /// Whether a file that `before` has is gone or empty, as it is for a moment while an editor
    /// saves it.
    pub fn lacks_a_file_of(&self, before: &Self) -> bool {
        before.included.iter().any(|(path, _)| !self.has(path))
    }

    fn has(&self, file: &Path) -> bool {
        self.included.iter().any(|(path, _)| path == file)
    }

    fn add(&mut self, file: PathBuf, disk: &mut Disk, place: &Place) {
        match disk.toml(&file) {
            Ok(text) if !self.has(&file) => self.included.push((file, text)),
            Ok(_) | Err(Unread::Empty) => {}
            Err(fault) => self.unreadable.push(fault.problem(&file, place)),
        }
    }

    /// Says whether any had a syntax error.
    pub(super) fn add_included_to(&self, raw: &mut RawConfig, problems: &mut Problems) -> bool {
        problems.extend(self.unreadable.iter().cloned());
        let mut is_any_garbled = false;
        for (path, text) in &self.included {
            let (more, is_garbled) = salvage_document::<RawIncluded>(
                &Place::file(path.to_string_lossy()),
                text,
                problems,
            );
            is_any_garbled |= is_garbled;
            extend(&mut raw.routes, more.routes, |route| &route.place, problems);
            extend(
                &mut raw.schemes,
                more.schemes,
                |scheme| &scheme.place,
                problems,
            );
        }
        is_any_garbled
    }
}

fn files(pattern: &Path, disk: &mut Disk, place: &Place) -> Result<Vec<PathBuf>, Problem> {
    let is_pattern = |part: &Path| part.to_string_lossy().contains(['*', '?']);
    let folder = pattern.parent().filter(|it| !it.as_os_str().is_empty());
    let name = Path::new(pattern.file_name().unwrap_or_default());
    if folder.is_some_and(is_pattern) || !is_pattern(name) && pattern.is_dir() {
        return Err(
            place.problem(r#"name files, with * only in the last part, like "routes.d/*.toml""#)
        );
    } else if !is_pattern(name) {
        return Ok(vec![pattern.to_owned()]);
    }
    let (folder, wanted) = (
        folder.unwrap_or(Path::new(".")),
        WildMatch::new(&name.to_string_lossy()),
    );
    let mut files = disk
        .list(folder)
        .map_err(|fault| fault.problem(folder, place))?;
    let is_main = |file: &Path| {
        place.file.as_deref().is_some_and(|main| {
            file.components().eq(Path::new(".").join(main).components()) || file == Path::new(main)
        })
    };
    files.retain(|file| {
        wanted.matches(&file.file_name().unwrap_or_default().to_string_lossy()) && !is_main(file)
    });
    Ok(files)
}

fn extend<T>(
    all: &mut Field<Named<T>>,
    more: Field<Named<T>>,
    place: fn(&T) -> &Place,
    problems: &mut Problems,
) {
    for (name, section) in more.value.into_iter().flat_map(|named| named.0) {
        let known = &mut all.value.get_or_insert(Named(Vec::new())).0;
        match known.iter().find(|(other, _)| *other == name) {
            Some((_, first)) => {
                let file = place(first).file.as_deref().unwrap_or_default();
                problems.add(
                    place(&section),
                    format!("{file} has one of this name already; rename or remove one of the two"),
                );
            }
            None => known.push((name, section)),
        }
    }
}
