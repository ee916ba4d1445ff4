//! One page of many routes or tenants, those that need attention first.

use std::cmp::Ordering;

use super::RouteReport;

pub const A_PAGE: usize = 50;

/// What one page has.
pub struct Listing<T> {
    pub listed: Vec<T>,
    /// From 1, and no later than the last.
    pub page: usize,
    pub pages: usize,
    /// On all pages.
    pub found: usize,
}

/// Whether `search` is a part of any of the texts, in either case.
pub fn finds<'a>(search: &str, texts: impl IntoIterator<Item = &'a str>) -> bool {
    let search = search.trim().as_bytes();
    let has_it = |text: &str| {
        text.as_bytes()
            .windows(search.len())
            .any(|part| part.eq_ignore_ascii_case(search))
    };
    search.is_empty() || texts.into_iter().any(has_it)
}

impl<T> Listing<T> {
    pub fn new(mut all: Vec<T>, order: impl Fn(&T, &T) -> Ordering, page: usize) -> Self {
        all.sort_by(order);
        let (found, pages) = (all.len(), all.len().div_ceil(A_PAGE).max(1));
        let page = page.clamp(1, pages);
        Self {
            listed: all
                .into_iter()
                .skip((page - 1) * A_PAGE)
                .take(A_PAGE)
                .collect(),
            page,
            pages,
            found,
        }
    }

    /// `search` is a part of a route's name, path or scheme, or has found some of its tenants.
    pub fn of_routes(
        mut routes: Vec<T>,
        report: impl Fn(&T) -> &RouteReport,
        search: &str,
        page: usize,
    ) -> Self {
        routes.retain(|route| {
            let RouteReport {
                name,
                path,
                scheme,
                tenants,
                ..
            } = report(route);
            finds(search, [name, path, scheme].map(String::as_str))
                || tenants.as_ref().is_some_and(|it| it.found > 0)
        });
        Self::new(
            routes,
            |a, b| {
                report(b)
                    .needs_attention()
                    .cmp(&report(a).needs_attention())
            },
            page,
        )
    }
}
