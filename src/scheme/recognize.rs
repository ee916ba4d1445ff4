//! Tells from a request's headers which sender it may come from. Nothing here verifies.

use std::sync::{Arc, LazyLock};

use foldhash::HashMap;
use http::{HeaderMap, HeaderName};

use super::{Catalog, Scheme};

/// The built-in schemes that sign, by each header that holds their signatures.
static BY_HEADER: LazyLock<HashMap<HeaderName, Vec<Arc<Scheme>>>> = LazyLock::new(|| {
    let mut index = HashMap::<_, Vec<_>>::default();
    for scheme in Catalog::all_builtin() {
        // Any client may send these, so they say nothing of the sender.
        if scheme.is_credential(&http::header::AUTHORIZATION) {
            continue;
        }
        let own = scheme.variants.iter().flat_map(|variant| {
            let spellings = variant.headers.iter().cloned();
            spellings.chain(variant.headers.first().map(|_| variant.header(0)))
        });
        for header in own.chain(scheme.marked_by.clone()) {
            index.entry(header).or_default().push(scheme.clone());
        }
    }
    index
});

/// The names of the built-in schemes that find all they need in these headers, and use the most of
/// them.
pub fn recognize(headers: &HeaderMap) -> Vec<String> {
    let candidates = headers.keys().filter_map(|name| BY_HEADER.get(name));
    let fitting: Vec<_> = candidates
        .flatten()
        .filter(|scheme| scheme.claims(headers).is_ok())
        .collect();
    let used = |scheme: &Scheme| {
        let names = headers.keys();
        names.filter(|name| scheme.is_own_header(name)).count()
    };
    let most = fitting.iter().map(|scheme| used(scheme)).max();
    let best = fitting.iter().filter(|scheme| Some(used(scheme)) == most);
    let mut names: Vec<_> = best.map(|scheme| scheme.name.clone()).collect();
    names.sort_unstable();
    names.dedup();
    names
}

impl Scheme {
    /// Whether a request looks like this sender's, which a scanner's does not.
    pub fn is_borne_by(&self, headers: &HeaderMap) -> bool {
        headers.keys().any(|name| self.is_own_header(name))
    }

    /// Whether this header holds its signature, its delivery's id or its time.
    pub fn is_own_header(&self, name: &HeaderName) -> bool {
        self.is_credential(name)
            || self.is_id_or_time(name)
            || self.marked_by.as_ref() == Some(name)
    }
}
