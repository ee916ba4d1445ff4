//! The tenants that one report lists.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Advice;

/// Those that need attention first, and then by name.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TenantPage {
    pub count: usize,
    pub needing_attention: usize,
    /// By the search, on all pages.
    pub found: usize,
    pub page: usize,
    pub pages: usize,
    pub listed: Vec<TenantLine>,
}

/// One tenant on such a page.
#[derive(Clone, Serialize, Deserialize)]
pub struct TenantLine {
    pub name: String,
    pub needs_attention: bool,
    /// These two count the last 15 minutes.
    pub verified: u64,
    pub failed: u64,
    pub held: i64,
    pub last_verified_at: Option<Timestamp>,
    /// The most urgent.
    pub advice: Option<Advice>,
}

impl TenantPage {
    /// Takes in the same page at another replica, where other tenants may be in trouble.
    pub fn add_page_of(&mut self, other: &Self) {
        for theirs in &other.listed {
            let Some(own) = self.listed.iter_mut().find(|it| it.name == theirs.name) else {
                self.listed
                    .extend(theirs.needs_attention.then(|| theirs.clone()));
                continue;
            };
            own.verified += theirs.verified;
            own.failed += theirs.failed;
            own.last_verified_at = own.last_verified_at.max(theirs.last_verified_at);
            if theirs.needs_attention && !own.needs_attention {
                (own.needs_attention, own.advice) = (true, theirs.advice.clone());
            }
        }
        self.listed.sort_by_key(|line| !line.needs_attention);
        let listed = self
            .listed
            .iter()
            .filter(|line| line.needs_attention)
            .count();
        self.needing_attention = listed
            .max(self.needing_attention)
            .max(other.needing_attention);
    }
}
