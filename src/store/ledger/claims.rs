//! Claims within one process, for the back ends that no other process shares.

use std::hash::BuildHasher;
use std::sync::LazyLock;

use foldhash::HashMap;
use foldhash::quality::RandomState;

use super::backend::{Records, Role};
use crate::verify::Mark;

/// 96 bits of a mark, combined with its route.
pub(super) type Key = [u32; 3];

/// The marks of the deliveries that are with the app. The connections bound these.
#[derive(Default)]
pub(super) struct Claims(HashMap<Key, Vec<Claimed>>);

/// One delivery's claim on one mark.
struct Claimed {
    token: u128,
    is_exclusive: bool,
}

pub(super) fn key(route: &str, mark: Mark) -> Key {
    static ROUTES: LazyLock<RandomState> = LazyLock::new(RandomState::default);
    let mixed = u128::from_ne_bytes(mark) ^ u128::from(ROUTES.hash_one(route));
    [mixed as u32, (mixed >> 32) as u32, (mixed >> 64) as u32]
}

impl Claims {
    /// Claims all of the marks, or none.
    pub fn take(&mut self, records: Records, token: u128) -> bool {
        let each = || {
            records
                .looked_for()
                .map(|it| (key(records.route, it.mark), it.role))
        };
        if each().any(|(key, role)| self.is_contested(key, role, token)) {
            return false;
        }
        each().for_each(|(key, role)| self.add(key, role, token));
        true
    }

    pub fn release(&mut self, records: Records, token: u128) {
        for record in records.looked_for() {
            self.remove(key(records.route, record.mark), token);
        }
    }

    pub fn is_contested(&self, key: Key, role: Role, token: u128) -> bool {
        let mut others = self.0.get(&key).into_iter().flatten();
        others.any(|other| other.token != token && (other.is_exclusive || role == Role::Exclusive))
    }

    pub fn add(&mut self, key: Key, role: Role, token: u128) {
        let is_exclusive = role == Role::Exclusive;
        self.0.entry(key).or_default().push(Claimed {
            token,
            is_exclusive,
        });
    }

    pub fn remove(&mut self, key: Key, token: u128) {
        if let std::collections::hash_map::Entry::Occupied(mut claims) = self.0.entry(key) {
            claims.get_mut().retain(|claimed| claimed.token != token);
            if claims.get().is_empty() {
                claims.remove();
            }
        }
    }
}
