//! The keys that a source has given, and when each part of it is to be asked for again.

use std::time::{Duration, Instant};

use super::fetcher::Published;

/// Of the keys that are fetched one by one, and again of the ids that have yet to be had.
const MAX_IDS: usize = 32;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// An id that has never been had is given up after so many, which is about an hour.
const MAX_FAILURES: u32 = 120;

/// Oldest first. Where all keys come at once there is one part, with an empty id.
#[derive(Default)]
pub struct Shelf(Vec<Part>);

/// What one fetch gives.
struct Part {
    id: String,
    keys: Vec<Published>,
    due: Instant,
    failures: u32,
}

impl Shelf {
    pub fn keys(&self) -> impl Iterator<Item = &Published> {
        self.0.iter().rev().flat_map(|part| &part.keys)
    }

    pub fn has(&self, kid: &str) -> bool {
        self.keys().any(|key| key.kid.as_deref() == Some(kid))
    }

    pub fn due(&self) -> Option<String> {
        let due = self.0.iter().filter(|part| part.due <= Instant::now());
        due.min_by_key(|part| part.due).map(|part| part.id.clone())
    }

    pub fn make_all_due(&mut self) {
        self.0.iter_mut().for_each(|part| part.due = Instant::now());
    }

    /// `None` keeps the keys that it has. Says whether they have changed.
    pub fn put(&mut self, id: &str, keys: Option<Vec<Published>>, lasts: Duration) -> bool {
        let part = self.part(id);
        (part.due, part.failures) = (Instant::now() + lasts, 0);
        let keys = keys.filter(|keys| *keys != part.keys);
        let has_changed = keys.map(|keys| part.keys = keys).is_some();
        self.trim(|part| !part.keys.is_empty());
        has_changed
    }

    /// Says whether it had keys.
    pub fn remove(&mut self, id: &str) -> bool {
        self.0
            .extract_if(.., |part| part.id == id)
            .any(|part| !part.keys.is_empty())
    }

    /// Its keys stay, and it is tried again after a pause that grows.
    pub fn note_failure(&mut self, id: &str) {
        let part = self.part(id);
        part.due =
            Instant::now() + Duration::from_secs(1 << part.failures.min(5)).min(LONGEST_PAUSE);
        part.failures += 1;
        let is_wanting = |part: &Part| part.keys.is_empty() && !part.id.is_empty();
        self.0
            .retain(|part| !is_wanting(part) || part.failures < MAX_FAILURES);
        self.trim(is_wanting);
    }

    /// As JSON, for the store.
    pub fn saved(&self) -> String {
        let parts = self.0.iter().filter(|part| !part.keys.is_empty());
        serde_json::json!(parts.map(|part| (&part.id, &part.keys)).collect::<Vec<_>>()).to_string()
    }

    /// Each part is due at once.
    pub fn restore(&mut self, saved: &str) -> serde_json::Result<()> {
        for (id, keys) in serde_json::from_str::<Vec<(String, _)>>(saved)? {
            self.put(&id, Some(keys), Duration::ZERO);
        }
        Ok(())
    }

    fn part(&mut self, id: &str) -> &mut Part {
        let at = self
            .0
            .iter()
            .position(|part| part.id == id)
            .unwrap_or_else(|| {
                self.0.push(Part {
                    id: id.into(),
                    keys: Vec::new(),
                    due: Instant::now(),
                    failures: 0,
                });
                self.0.len() - 1
            });
        &mut self.0[at]
    }

    fn trim(&mut self, counts: fn(&Part) -> bool) {
        if self.0.iter().filter(|it| counts(it)).count() > MAX_IDS
            && let Some(oldest) = self.0.iter().position(counts)
        {
            self.0.remove(oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_that_fail_push_out_no_key_and_neither_kind_grows_without_end() {
        let mut shelf = Shelf::default();
        for number in 0..100 {
            let key = Published {
                kid: Some(number.to_string()),
                text: String::new(),
            };
            shelf.put(&number.to_string(), Some(vec![key]), LONGEST_PAUSE);
        }
        (0..100).for_each(|number| shelf.note_failure(&format!("junk{number}")));
        assert_eq!(
            (shelf.keys().count(), shelf.0.len()),
            (MAX_IDS, 2 * MAX_IDS)
        );
        assert!(shelf.has("99") && !shelf.has("0"));
    }
}
