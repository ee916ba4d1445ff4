//! What a report is asked for, since none could have all of a route's tenants.

use crate::input::tenant;

/// By default, every route with the first page of its tenants.
#[derive(Clone, Default)]
pub struct Inquiry {
    /// `ROUTE/TENANT`. The report then has only this, in the place of the routes.
    pub tenant: Option<String>,
    /// These two choose the tenants to list. Pages count from 1.
    pub search: String,
    pub page: usize,
}

impl Inquiry {
    /// One whose report has this route or tenant.
    pub fn about(name: &str) -> Self {
        Self {
            tenant: tenant::split(name).1.map(|_| name.to_owned()),
            ..Self::default()
        }
    }

    /// Empty for the default.
    pub fn query(&self) -> String {
        let page = (self.page > 1).then(|| self.page.to_string());
        let fields = [
            ("tenant", self.tenant.as_ref()),
            ("search", Some(&self.search)),
            ("page", page.as_ref()),
        ];
        let given = fields
            .into_iter()
            .filter_map(|(key, value)| Some((key, value.filter(|it| !it.is_empty())?)));
        form_urlencoded::Serializer::new(String::new())
            .extend_pairs(given)
            .finish()
    }

    /// Other fields are ignored, as they have always been.
    pub fn read(query: &str) -> Self {
        let field = |name| {
            form_urlencoded::parse(query.as_bytes())
                .find(|(key, _)| key == name)
                .map(|(_, value)| value.into_owned())
        };
        Self {
            tenant: field("tenant"),
            search: field("search").unwrap_or_default(),
            page: field("page")
                .and_then(|page| page.parse().ok())
                .unwrap_or(1),
        }
    }
}
