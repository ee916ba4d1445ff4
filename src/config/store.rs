//! The `[store]` and `[hold]` sections: where the store is, and how much it takes.

use std::path::PathBuf;

use super::builder::Builder;
use super::raw::RawConfig;
use crate::allowance::{Allowance, Rate};
use crate::input::{Count, Field, Size};

/// The seconds' worth of `unverified_rate` that may come at once.
const BURST_SECONDS: f64 = 16.0;

/// The store's file, and each route's limits in it.
#[derive(Clone)]
pub struct HoldSettings {
    pub path: PathBuf,
    pub verified: Quota,
    pub unverified: Quota,
    /// For verified deliveries in the journal.
    pub kept: Quota,
    pub unverified_rate: usize,
}

/// The most that one route may have of one kind.
#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub bytes: usize,
    pub count: usize,
}

impl HoldSettings {
    /// The least that an unverified delivery counts as: about a page of the file.
    pub const MIN_UNVERIFIED_COST: usize = 4096;

    /// Whether a stranger's request of this size may be written now. If so, it is paid for.
    pub fn admits_unverified(&self, size: usize, allowance: &mut Allowance) -> bool {
        let per_second = self.unverified_rate as f64;
        let rate = Rate {
            per_second,
            burst: per_second * BURST_SECONDS,
        };
        size <= self.unverified.bytes
            && allowance.take(size.max(Self::MIN_UNVERIFIED_COST) as f64, rate)
    }
}

impl RawConfig {
    pub(super) fn has_store(&self) -> bool {
        self.store.given() || self.hold.given()
    }

    pub(super) fn store_path(&self) -> Option<&PathBuf> {
        let own = self.store.get().and_then(|store| store.path.get());
        own.or_else(|| self.hold.get()?.path.get())
    }
}

impl Builder<'_> {
    pub fn store(&mut self, raw: &RawConfig) -> Option<HoldSettings> {
        let hold = raw.hold.or(<_>::default());
        let example = r#"path = "state/hookvet.db""#;
        let path = match raw.store.get() {
            Some(store) if store.path.given() && hold.path.given() => {
                self.problems.add(
                    hold.path.place(&hold.place),
                    "this is another name for store.path; remove one of the two",
                );
                store.path.get()
            }
            Some(store) if !hold.path.given() => {
                store
                    .path
                    .required(&store.place, example, &mut self.problems)
            }
            _ => raw
                .hold
                .get()?
                .path
                .required(&hold.place, example, &mut self.problems),
        };
        let quota = |bytes: &Field<Size>, count: &Field<Count>, (size, number)| Quota {
            bytes: bytes.or(Size(size)).0,
            count: count.or(Count(number)).0,
        };
        Some(HoldSettings {
            path: self.folder.join(path?),
            verified: quota(&hold.max_bytes, &hold.max_count, (1 << 30, 1_000_000)),
            unverified: quota(
                &hold.max_unverified_bytes,
                &hold.max_unverified_count,
                (128 << 20, 10_000),
            ),
            kept: quota(
                &hold.max_kept_bytes,
                &hold.max_kept_count,
                (2 << 30, 1_000_000),
            ),
            unverified_rate: hold.unverified_rate.or(Size(4 << 20)).0,
        })
    }
}
