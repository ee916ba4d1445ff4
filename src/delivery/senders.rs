//! Guesses which route a request was meant for when it has reached none.

use std::sync::Arc;

use http::HeaderMap;
use parking_lot::Mutex;

use crate::allowance::{Allowance, Rate};
use crate::config::{RouteSettings, Settings};

/// In paths compared: a stranger can ask for any number of guesses.
const RATE: Rate = Rate {
    per_second: 2000.0,
    burst: 10_000.0,
};
const COMPARED: usize = 128;

/// The routes, in groups whose senders have the same headers.
pub struct Senders {
    groups: Vec<Vec<(usize, Arc<RouteSettings>)>>,
    allowance: Mutex<Allowance>,
}

impl Senders {
    pub fn new(settings: &Settings) -> Self {
        let mut groups = Vec::<Vec<_>>::new();
        for (index, route) in settings.routes.iter().cloned().enumerate() {
            let is_its_own = |group: &&mut Vec<(usize, Arc<RouteSettings>)>| {
                group[0].1.scheme().identity == route.scheme().identity
            };
            match groups.iter_mut().find(is_its_own) {
                Some(group) => group.push((index, route)),
                None => groups.push(vec![(index, route)]),
            }
        }
        Self {
            groups,
            allowance: Mutex::default(),
        }
    }

    /// Of the routes whose scheme's headers it bears, the index of the one with the nearest path.
    pub fn meant(&self, headers: &HeaderMap, path: &str) -> Option<usize> {
        let borne = self
            .groups
            .iter()
            .filter(|group| group[0].1.scheme().is_borne_by(headers));
        let count: usize = borne.clone().map(Vec::len).sum();
        if count > 1 && !self.allowance.lock().take(count as f64, RATE) {
            return None;
        }
        let path = path[..path.floor_char_boundary(COMPARED)].to_lowercase();
        let distance = |route: &RouteSettings| {
            strsim::levenshtein(&path, &route.path.example().to_lowercase())
        };
        let nearest = borne.flatten().min_by_key(|(_, route)| distance(route));
        nearest.map(|(index, _)| *index)
    }
}
