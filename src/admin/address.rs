//! The paths of routes and tenants on the admin listener.

use std::sync::Arc;

use super::error::{Error, Kind};
use crate::delivery::tenants::Tenant;
use crate::delivery::{RouteState, Routes};
use crate::input::{Problems, tenant};

/// A path below `/routes/`.
pub struct Address<'a> {
    /// A route's, or `ROUTE/TENANT`.
    pub name: String,
    pub rest: &'a [&'a str],
}

/// Of a route's or a tenant's page.
pub fn path_of(name: &str) -> String {
    format!("/routes/{}", name.replace('/', "/tenants/"))
}

impl<'a> Address<'a> {
    pub fn read(segments: &'a [&'a str]) -> Option<Self> {
        match segments {
            ["routes", route, "tenants", name, rest @ ..] => Some(Self {
                name: tenant::join(route, name),
                rest,
            }),
            ["routes", route, rest @ ..] => Some(Self {
                name: (*route).to_owned(),
                rest,
            }),
            _ => None,
        }
    }

    pub fn find(&self, routes: &Routes) -> Result<Arc<RouteState>, Error> {
        let settings = routes
            .snapshot
            .settings
            .route(&self.name)
            .map_err(|fault| Kind::NotFound.because(fault))?;
        routes.named(&settings.name).ok_or_else(|| {
            Kind::NotFound.because(format!(
                "there is no tenant `{}`; adding a secret for it makes one",
                settings.name
            ))
        })
    }

    /// A tenant that is not there yet, for its first secret.
    pub fn newcomer(&self, routes: &Routes, force: bool) -> Result<Arc<RouteState>, Error> {
        let settings = &routes.snapshot.settings;
        let own = settings
            .route(&self.name)
            .map_err(|fault| Kind::BadRequest.because(fault))?;
        let (route, name) = tenant::split(&self.name);
        let nothing = || Kind::NotFound.because("this route has no tenants");
        let (route, name) = routes.declared(route).zip(name).ok_or_else(nothing)?;
        route
            .tenants
            .as_ref()
            .ok_or_else(nothing)?
            .admits(name)
            .and_then(|()| settings.check_newcomer(&own, force))
            .map_err(|why| Kind::Refused.because(why))?;
        route
            .wake(Arc::new(Tenant::new(
                name,
                Box::default(),
                Problems::default(),
            )))
            .ok_or_else(nothing)
    }
}
