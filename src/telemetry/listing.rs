//! One page of many routes, those that need attention first.

use std::fmt;

use super::RouteReport;
use crate::input::text::counted;

pub const ROUTES_A_PAGE: usize = 50;

/// The routes of one page.
pub struct Listing<T> {
    pub routes: Vec<T>,
    /// From 1, and no later than the last.
    pub page: usize,
    pub pages: usize,
    /// On all pages.
    pub found: usize,
}

impl<T> Listing<T> {
    /// `search` is a part of a route's name, path or scheme, in either case.
    pub fn new(
        mut routes: Vec<T>,
        report: impl Fn(&T) -> &RouteReport,
        search: &str,
        page: usize,
    ) -> Self {
        let search = search.trim().to_lowercase();
        routes.retain(|route| {
            let RouteReport {
                name, path, scheme, ..
            } = report(route);
            [name, path, scheme]
                .iter()
                .any(|text| text.to_lowercase().contains(&search))
        });
        routes.sort_by_key(|route| !report(route).needs_attention());
        let (found, pages) = (routes.len(), routes.len().div_ceil(ROUTES_A_PAGE).max(1));
        let page = page.clamp(1, pages);
        let routes = routes
            .into_iter()
            .skip((page - 1) * ROUTES_A_PAGE)
            .take(ROUTES_A_PAGE)
            .collect();
        Self {
            routes,
            page,
            pages,
            found,
        }
    }
}

/// Where this page is.
impl<T> fmt::Display for Listing<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Page {} of {}, of {}",
            self.page,
            self.pages,
            counted(self.found, "route", "routes")
        )
    }
}
