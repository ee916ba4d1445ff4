//! Keeps a secret that the sender will not show again when the keyring cannot take it.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::private_file::folder_of;
use super::{EditError, Incoming};

impl Incoming {
    /// Saves the secret if `error` would lose it, and adds where to the message.
    pub fn rescued_from(&self, error: EditError, keyring: Option<&Path>) -> EditError {
        let with_note = |message| format!("{message}\n{}", self.rescue(keyring));
        match error {
            EditError::Unwritable(message) => EditError::Unwritable(with_note(message)),
            EditError::Unreadable(message) if self.is_reply => {
                EditError::Unreadable(with_note(message))
            }
            other => other,
        }
    }

    /// Saves a secret that the sender will not show again, and says where it is.
    pub fn rescue(&self, near: Option<&Path>) -> String {
        match save(self.text.expose().as_bytes(), near) {
            Some(path) => format!(
                "The secret is saved in {}. Mend the above, give that file to the command as its \
                 input, then delete it.",
                path.display()
            ),
            None => {
                "The secret could not be saved anywhere else either; have the sender issue another."
                    .into()
            }
        }
    }
}

/// Saves a reply in which no secret was found, and says where it is.
pub fn keep_reply(reply: &str, near: Option<&Path>) -> String {
    let note = |path: PathBuf| {
        format!(
            " In case it has the secret, it is saved in {}; delete that afterwards.",
            path.display()
        )
    };
    save(reply.as_bytes(), near).map_or(" The reply could not be saved.".into(), note)
}

/// In the first folder that will have it, with mode 0600.
fn save(secret: &[u8], near: Option<&Path>) -> Option<PathBuf> {
    let folders = [
        near.map(|file| folder_of(file).to_owned()),
        std::env::home_dir(),
        Some(std::env::temp_dir()),
    ];
    folders.into_iter().flatten().find_map(|folder| {
        // A dot name, so that a `dir` source never takes it up.
        let mut file = tempfile::Builder::new()
            .prefix(".hookvet-rescued-")
            .tempfile_in(folder)
            .ok()?;
        file.write_all(secret)
            .and_then(|()| file.as_file().sync_all())
            .ok()?;
        file.keep().ok()?.1.canonicalize().ok()
    })
}
