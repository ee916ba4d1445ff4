//! Gathers what metrics and reports are made from.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::instances;
use super::state::Stocktaking;
use super::tenants::{Tenant, Tenants};
use super::{Proxy, RouteState, Routes};
use crate::duty::Duty;
use crate::input::tenant;
use crate::store::Store;
use crate::telemetry::{
    Census, Gauges, Inquiry, Listing, RouteReport, Stock, TenantLine, TenantPage, finds,
};

/// With more tenants than this, stock is taken in the background and not for each report.
const MANY: usize = 1000;
const SECOND: Duration = Duration::from_secs(1);

impl Proxy {
    pub async fn gauges(&self) -> Gauges {
        self.diagnosis.catch_up().await;
        let (routes, known) = (self.routes.load_full(), self.stocktaking.lock().clone());
        let taken = match known {
            Some(known) => known,
            None => self.take_stock(&routes).await,
        };
        self.gauges_with(&routes, taken)
    }

    /// With a page of each route's tenants, or with one tenant in the place of the routes.
    pub async fn gauges_for(&self, inquiry: &Inquiry) -> Gauges {
        let (mut gauges, routes) = (self.gauges().await, self.routes.load_full());
        if let Some(name) = &inquiry.tenant {
            gauges.routes = Vec::from_iter(routes.named(name).map(|route| route.telemetry.clone()));
            return gauges;
        }
        let inquiry = inquiry.clone();
        off_thread(routes, move |routes| {
            let pages = routes.with_tenants().map(|(route, tenants)| {
                (
                    route.settings().name.clone(),
                    page(route, tenants, &inquiry, &gauges),
                )
            });
            gauges.tenant_pages = pages.collect();
            gauges
        })
        .await
    }

    async fn take_stock(&self, routes: &Arc<Routes>) -> Stocktaking {
        let settings = routes.snapshot.settings.clone();
        let stock = match &self.store {
            // A failure shows among the store's own.
            Some(store) => store
                .read(move |database| Stock::take(database, &settings))
                .await
                .ok(),
            None => None,
        };
        let mut taken = Stocktaking {
            stock: Arc::new(stock.unwrap_or_default()),
            censuses: Arc::default(),
        };
        let gauges = self.gauges_with(routes, taken.clone());
        let count = move |routes: &Routes| {
            let each = routes.with_tenants().map(|(route, tenants)| {
                (
                    route.settings().name.clone(),
                    census(route, tenants, &gauges),
                )
            });
            each.collect::<BTreeMap<_, _>>()
        };
        taken.censuses = Arc::new(off_thread(routes.clone(), count).await);
        taken
    }

    fn gauges_with(&self, routes: &Routes, Stocktaking { stock, censuses }: Stocktaking) -> Gauges {
        Gauges {
            now: Timestamp::now(),
            started_at: self.started_at,
            snapshot: routes.snapshot.clone(),
            routes: routes
                .all
                .iter()
                .map(|route| route.telemetry.clone())
                .collect(),
            process: self.process.clone(),
            instances: instances::reports(routes),
            connections: self.connections.count(),
            buffered_bytes: self.buffers.used(),
            replay: self.ledger.figures(),
            stock,
            censuses,
            tenant_pages: BTreeMap::new(),
            store_failures: self
                .store
                .as_deref()
                .map(Store::failures)
                .unwrap_or_default(),
            store_keys: self
                .store
                .iter()
                .flat_map(|store| store.location.cipher.standings())
                .collect(),
        }
    }
}

pub(super) async fn keep_taking_stock(proxy: Arc<Proxy>) {
    let mut duty = Duty::at_most_every(SECOND);
    loop {
        if let Some(began) = duty.begin() {
            let routes = proxy.routes.load_full();
            let are_many = routes
                .with_tenants()
                .map(|(_, tenants)| tenants.count())
                .sum::<usize>()
                > MANY;
            let taken = if are_many {
                Some(proxy.take_stock(&routes).await)
            } else {
                None
            };
            *proxy.stocktaking.lock() = taken;
            duty.end(began);
        }
        tokio::time::sleep(duty.left()).await;
    }
}

/// Going through all tenants would hold up the requests on this thread.
async fn off_thread<T: Send + 'static>(
    routes: Arc<Routes>,
    work: impl FnOnce(&Routes) -> T + Send + 'static,
) -> T {
    if routes.with_tenants().next().is_none() {
        return work(&routes);
    }
    let done = tokio::task::spawn_blocking(move || work(&routes)).await;
    done.unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error.to_string())))
}

fn report(route: &RouteState, tenant: &Tenant, gauges: &Gauges) -> Option<RouteReport> {
    Some(RouteReport::new(&tenant.wake(&route.telemetry)?, gauges))
}

fn census(route: &RouteState, tenants: &Tenants, gauges: &Gauges) -> Census {
    let (name, mut all) = (&route.settings().name, tenants.all());
    let problems = tenants.problems.lock().clone();
    let mut census = Census::new(
        name,
        all.len(),
        &problems,
        |it| tenants.get(it).is_some(),
        &gauges.stock,
    );
    let holds_any = |it: &Tenant| {
        gauges
            .stock
            .held
            .as_ref()
            .and_then(|held| held.get(&tenant::join(name, &it.name)))
            .is_some_and(|held| held.total() > 0)
    };
    let route_holds_any = gauges
        .stock
        .held
        .as_ref()
        .and_then(|held| held.get(name))
        .is_some_and(|held| held.total() > 0);
    all.retain(|it| {
        !it.is_calm(gauges.snapshot.settings.max_age, gauges.now)
            || route_holds_any && holds_any(it)
    });
    all.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    for tenant in all {
        census.add(
            &tenant.name,
            &report(route, &tenant, gauges)
                .map(|it| it.advice)
                .unwrap_or_default(),
        );
    }
    census
}

fn page(route: &RouteState, tenants: &Tenants, inquiry: &Inquiry, gauges: &Gauges) -> TenantPage {
    let (settings, all) = (route.settings(), tenants.all());
    let troubled = gauges
        .censuses
        .get(&settings.name)
        .map(|census| &census.troubled);
    let found = all
        .iter()
        .filter(|it| finds(&inquiry.search, [&*it.name]) || inquiry.search == settings.name);
    let ranked = found.map(|it| {
        (
            !troubled.is_some_and(|names| names.contains(&*it.name)),
            &*it.name,
            it,
        )
    });
    let Listing {
        listed,
        page,
        pages,
        found,
    } = Listing::new(
        ranked.collect(),
        |a, b| (a.0, a.1).cmp(&(b.0, b.1)),
        inquiry.page,
    );
    let line = |(_, name, tenant): (bool, &str, &Arc<Tenant>)| {
        let report = report(route, tenant, gauges)?;
        Some(TenantLine {
            name: name.to_owned(),
            needs_attention: report.needs_attention(),
            verified: report.verified,
            failed: report.failures.values().sum(),
            held: report.held.as_ref().map_or(0, |held| held.total()),
            last_verified_at: tenant.last_verified_at(),
            advice: report.advice.into_iter().next(),
        })
    };
    TenantPage {
        count: all.len(),
        needing_attention: troubled.map_or(0, |names| names.len()),
        found,
        page,
        pages,
        listed: listed.into_iter().filter_map(line).collect(),
    }
}
