//! Keeps an eye on the instances of an app that has several.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::{Proxy, RouteState, Routes};
use crate::config::{Instance, Route};
use crate::net::{Destination, Pool};
use crate::telemetry::InstanceReport;

const PAUSE: Duration = Duration::from_secs(1);

pub(super) fn destination<'a>(route: &'a Route, instance: &'a Instance) -> Destination<'a> {
    Destination {
        endpoint: &instance.endpoint,
        tls: route.upstream_tls.as_ref(),
        preamble: b"",
    }
}

pub(super) fn passed_over(route: &RouteState, instance: &Instance, cause: &str) {
    if let Some(suppressed) = route.telemetry.stats.log.admit() {
        let (route, upstream) = (&route.settings().name, &instance.endpoint);
        tracing::warn!(route, %upstream, suppressed, "an instance of the app is passed over until it can be reached: {cause}");
    }
}

/// Tries those that are passed over again, so that no delivery has to wait for one.
pub(super) async fn keep_trying(proxy: Arc<Proxy>) {
    loop {
        tokio::time::sleep(PAUSE).await;
        let routes = proxy.routes.load_full();
        let (mut tries, mut seen) = (JoinSet::new(), HashSet::new());
        for (route, index, pool) in listed(&routes) {
            if pool.is_unreachable() && seen.insert(Arc::as_ptr(pool).addr()) {
                tries.spawn(try_again(route.loaded().clone(), index, pool.clone()));
            }
        }
        tries.join_all().await;
    }
}

async fn try_again(route: Arc<Route>, index: usize, pool: Arc<Pool>) {
    if let Some(instance) = instance_of(&route, index)
        && pool.try_to_reach(destination(&route, instance)).await
    {
        let (route, upstream) = (&route.settings.name, &instance.endpoint);
        tracing::info!(route, %upstream, "an instance of the app can be reached again");
    }
}

pub(super) fn reports(routes: &Routes) -> Vec<InstanceReport> {
    let report = |(route, index, pool): (&Arc<RouteState>, usize, &Arc<Pool>)| {
        Some(InstanceReport {
            route: route.settings().name.clone(),
            address: instance_of(route.loaded(), index)?.endpoint.to_string(),
            obstacle: pool.obstacle(),
        })
    };
    listed(routes).filter_map(report).collect()
}

/// Each instance of the routes that have several.
fn listed(routes: &Routes) -> impl Iterator<Item = (&Arc<RouteState>, usize, &Arc<Pool>)> {
    let with_several = routes.all.iter().filter(|it| it.instances.pools.len() > 1);
    with_several.flat_map(|route| {
        let pools = route.instances.pools.iter().enumerate();
        pools.map(move |(index, pool)| (route, index, pool))
    })
}

fn instance_of(route: &Route, index: usize) -> Option<&Instance> {
    route.settings.upstream.as_ref()?.instances.get(index)
}
