//! The keyrings that live in the store, and their audit trails.

use jiff::Timestamp;
use zeroize::Zeroizing;

use super::Database;
use super::cipher::PLAIN;
use super::error::{Result, StoreError};
use super::sql::{Row, params};
use crate::input::tenant;

/// One keyring as it has been read.
#[derive(Clone)]
pub(super) struct Keyring {
    pub name: String,
    pub version: i64,
    pub text: Result<Zeroizing<String>>,
}

impl Database {
    /// Those that have changed since this version, in the order of their changes.
    pub(super) fn keyrings_after(&self, version: i64) -> Result<Vec<Keyring>> {
        let sql = "SELECT name, version, key_id, contents FROM keyrings WHERE version > ? ORDER \
                   BY version";
        self.rows(sql, params![version], |row| {
            let name: String = row.get(0)?;
            Ok(Keyring {
                text: self.open_keyring(&name, row.get(2)?, row.bytes(3)?),
                version: row.get(1)?,
                name,
            })
        })
    }

    /// The text of a keyring that lives in this store.
    pub fn keyring_text(&self, name: &str) -> Result<Option<Zeroizing<String>>> {
        Ok(self.keyring(name)?.map(|(_, text)| text))
    }

    /// With its version.
    pub(super) fn keyring(&self, name: &str) -> Result<Option<(i64, Zeroizing<String>)>> {
        let read = |row: &Row| {
            Ok((
                row.get(0)?,
                self.open_keyring(name, row.get(1)?, row.bytes(2)?)?,
            ))
        };
        let sql = "SELECT version, key_id, contents FROM keyrings WHERE name = ?";
        Ok(self.rows(sql, params![name], read)?.pop())
    }

    /// Also those that have been removed.
    pub fn tenants_with_keyrings(&self, route: &str) -> Result<Vec<String>> {
        let names = self.rows(
            "SELECT name FROM keyrings ORDER BY name",
            params![],
            |row| row.get::<String>(0),
        )?;
        let start = tenant::join(route, "");
        Ok(names
            .iter()
            .filter_map(|name| Some(name.strip_prefix(&start)?.to_owned()))
            .collect())
    }

    /// Says false if it has changed since `version`, which is zero for one that does not exist. An
    /// earlier one is from a restored backup, and is replaced.
    pub(super) fn replace_keyring(&self, name: &str, version: i64, text: &str) -> Result<bool> {
        let sql = "SELECT coalesce((SELECT version FROM keyrings WHERE name = ?), 0)";
        if self.one::<i64>(sql, params![name])? > version {
            return Ok(false);
        }
        let sealed = self.cipher.seal(&purpose(name), text.as_bytes())?;
        if sealed.key_id == PLAIN {
            return Err(StoreError::Refused(
                "a keyring in the store needs `store.key`".into(),
            ));
        }
        // By the clock too, so that versions do not repeat after a backup has been restored.
        let latest: i64 = self.value("SELECT coalesce(max(version), 0) FROM keyrings")?;
        let next = Timestamp::now()
            .as_millisecond()
            .max(latest.max(version) + 1);
        let sql = "INSERT INTO keyrings VALUES (?1, ?2, ?3, ?4) ON CONFLICT (name) DO UPDATE SET \
                   version = ?2, key_id = ?3, contents = ?4";
        self.execute(sql, params![name, next, sealed.key_id, &*sealed.bytes])
            .map(|_| true)
    }

    /// Encrypts one keyring anew that has this key, and returns its size.
    pub(super) fn reseal_keyring(&self, key_id: i64) -> Result<Option<usize>> {
        // Whoever can write to the store, but has no key, must not have a secret of theirs
        // encrypted.
        if key_id == PLAIN {
            return Ok(None);
        }
        let sql = "SELECT name, contents FROM keyrings WHERE key_id = ? LIMIT 1";
        let found = self.rows(sql, params![key_id], |row| {
            Ok((row.get::<String>(0)?, row.get::<Vec<u8>>(1)?))
        })?;
        let Some((name, stored)) = found.first() else {
            return Ok(None);
        };
        let sealed = self.cipher.reseal(&purpose(name), key_id, stored)?;
        let sql = "UPDATE keyrings SET key_id = ?, contents = ? WHERE name = ?";
        self.execute(sql, params![sealed.key_id, &*sealed.bytes, name])?;
        Ok(Some(stored.len()))
    }

    pub(super) fn append_event(&self, name: &str, event: &str) -> Result<()> {
        self.execute(
            "INSERT INTO audit (name, event) VALUES (?, ?)",
            params![name, event],
        )
        .map(drop)
    }

    pub fn events(&self, name: &str) -> Result<Vec<String>> {
        self.rows(
            "SELECT event FROM audit WHERE name = ? ORDER BY id",
            params![name],
            |row| row.get(0),
        )
    }

    fn open_keyring(&self, name: &str, key_id: i64, stored: &[u8]) -> Result<Zeroizing<String>> {
        let plain = self
            .cipher
            .open(&purpose(name), key_id, stored)?
            .filter(|_| key_id != PLAIN);
        let text = plain.and_then(|plain| String::from_utf8(plain.into_owned()).ok());
        text.map(Zeroizing::new).ok_or_else(|| {
            StoreError::Refused(
                "it is damaged, or hookvet did not write it; restore its row in the table \
                 `keyrings`, or delete that and add the secrets again"
                    .into(),
            )
        })
    }
}

/// With the name, so that one route's keyring cannot be put in the place of another's.
fn purpose(name: &str) -> String {
    format!("keyring {name}")
}
