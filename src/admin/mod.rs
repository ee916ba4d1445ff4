//! The dashboard and the JSON API. Both are faces on the same actions as the command line's.

mod actions;
mod address;
mod api;
mod auth;
mod error;
mod journal;
mod monitor;
mod notice;
mod pages;
mod params;
mod quota;
mod router;
mod state;
mod survey;
mod view;

pub use state::{Admin, Listeners, start};
