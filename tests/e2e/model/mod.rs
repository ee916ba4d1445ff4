//! Random histories against the real proxy, ledger and store, checked against a small model.
//! `MODEL_SEEDS=100` runs more of them. `.ci/check-model` shows that they find known faults.

mod sender;
mod world;

use crate::replay::against_both_stores;
use crate::support::*;
use world::World;

const STEPS: usize = 70;

against_both_stores!(no_history_loses_merges_or_lets_through_an_event);

on_postgres_too!(no_history_breaks_a_promise);

fn no_history_breaks_a_promise() {
    no_history_loses_merges_or_lets_through_an_event("");
}

fn no_history_loses_merges_or_lets_through_an_event(store: &str) {
    let on_postgres = ON_POSTGRES.get();
    let seeds = std::env::var("MODEL_SEEDS").map_or(12, |count| count.parse().unwrap());
    for first in (0..seeds).step_by(4) {
        at_once(4, |offset| {
            ON_POSTGRES.set(on_postgres);
            run(first + offset as u64, store)
        });
    }
}

fn run(seed: u64, store: &str) {
    let mut world = World::new(seed, store);
    for _ in 0..STEPS {
        match world.random.u8(..100) {
            0..28 => world.deliver(),
            28..40 => world.retry(),
            40..52 => world.replay(),
            52..55 => world.forge(),
            55..60 => world.rotate_at_the_sender(),
            60..66 => world.install_the_senders_key(),
            66..69 => world.revoke(),
            69..80 => world.change_the_app(),
            80..83 => world.crash(),
            83..86 => world.fill_the_disk(),
            86..88 => world.free_the_disk(),
            88..92 => world.release_the_dead(),
            92..94 => world.drop_one(),
            // Chance alone seldom puts these in a row.
            94..96 => {
                world.let_the_waiting_die();
                world.release_the_dead();
                world.revoke();
            }
            _ => world.drain(),
        }
    }
    world.install_the_senders_key();
    world.drain();
}
