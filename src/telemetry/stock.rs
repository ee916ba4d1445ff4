//! What is in the store, as the metrics and reports need it.

use std::collections::BTreeMap;

use crate::config::Settings;
use crate::input::tenant;
use crate::store::{Database, StoreError, deliveries, journal};

/// By route and by tenant. A route's figures include its tenants'.
#[derive(Default)]
pub struct Stock {
    /// `None` without a store, or if it cannot be read: no figure is better than a zero.
    pub held: Option<BTreeMap<String, deliveries::Figures>>,
    /// How many each route holds from before it had tenants.
    pub tenantless: BTreeMap<String, i64>,
    pub kept: Option<BTreeMap<String, journal::Extent>>,
    /// Those that are running.
    pub resends: Vec<journal::Resend>,
}

impl Stock {
    pub fn take(database: &Database, settings: &Settings) -> Result<Self, StoreError> {
        let held = database.figures()?;
        let with_tenants = settings.routes.iter().filter(|route| route.has_tenants());
        let own = with_tenants
            .filter_map(|route| Some((route.name.clone(), held.get(&route.name)?.total())));
        Ok(Self {
            tenantless: own.filter(|(_, count)| *count > 0).collect(),
            held: Some(with_sums(held, settings, deliveries::Figures::add)),
            kept: Some(with_sums(
                database.extents()?,
                settings,
                journal::Extent::add,
            )),
            resends: database.running_resends()?,
        })
    }
}

fn with_sums<T: Default>(
    mut all: BTreeMap<String, T>,
    settings: &Settings,
    add: fn(&mut T, &T),
) -> BTreeMap<String, T> {
    for route in settings.routes.iter().filter(|route| route.has_tenants()) {
        let mut sum = all.remove(&route.name).unwrap_or_default();
        of_tenants(&all, &route.name).for_each(|(_, part)| add(&mut sum, part));
        all.insert(route.name.clone(), sum);
    }
    all
}

/// The entries of one route's tenants, by their own names.
pub(super) fn of_tenants<'a, T>(
    all: &'a BTreeMap<String, T>,
    route: &str,
) -> impl Iterator<Item = (&'a str, &'a T)> + use<'a, T> {
    let start = tenant::join(route, "");
    all.range(start.clone()..)
        .map_while(move |(name, it)| Some((name.strip_prefix(&start)?, it)))
}
