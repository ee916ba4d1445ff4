//! What the phases of one request have at hand.

use std::sync::Arc;

use crate::config::HoldSettings;
use crate::delivery::answer::Answer;
use crate::delivery::{Proxy, RouteState, Routes};
use crate::net::Peer;
use crate::store::deliveries::Intake;

/// An early answer travels as the error.
pub type Step<T> = Result<T, Answer>;

/// One request on its route.
#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub proxy: &'a Proxy,
    pub routes: &'a Arc<Routes>,
    pub route: &'a Arc<RouteState>,
    pub peer: &'a Peer,
}

/// The same from the verdict on, when the sender's connection no longer matters.
#[derive(Clone, Copy)]
pub struct Onward<'a> {
    pub proxy: &'a Proxy,
    pub routes: &'a Arc<Routes>,
    pub route: &'a Arc<RouteState>,
}

impl<'a> Exchange<'a> {
    pub fn onward(&self) -> Onward<'a> {
        let Self {
            proxy,
            routes,
            route,
            ..
        } = *self;
        Onward {
            proxy,
            routes,
            route,
        }
    }
}

impl<'a> Onward<'a> {
    pub fn intake(&self) -> Option<(&'a Intake, &'a HoldSettings)> {
        Some((
            self.proxy.intake.as_ref()?,
            self.routes.snapshot.settings.hold.as_ref()?,
        ))
    }
}
