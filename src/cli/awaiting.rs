//! Waits until the local proxy or the fleet has a change, so that the next command can rely on it.

use std::time::{Duration, Instant};

use super::replicas::Replicas;
use super::source::Source;
use crate::input::tenant;
use crate::input::text::counted;
use crate::telemetry::{Inquiry, RouteReport};

/// Longer than a deleted file still counts.
const PATIENCE: Duration = Duration::from_secs(4);

/// Returns what to tell the user, unless no proxy runs. `has_it` gets each one's report of the
/// route or tenant.
pub async fn await_proxies(
    source: &Source,
    route: &str,
    has_it: impl Fn(Option<&RouteReport>) -> bool,
) -> Option<String> {
    let tenant = tenant::split(route).1;
    let (settings, _) = source.settings().ok()?;
    let roster = settings.declared(route).map(|it| it.secrets.roster());
    if let Some(Err(error)) = roster.zip(tenant).map(|(roster, name)| roster.touch(name)) {
        return Some(format!(
            "Warning: the tenant's folder cannot be touched ({error}), so a proxy may be slow to \
             see this; send it SIGHUP."
        ));
    }
    let (is_fleet, deadline) = (settings.is_a_fleets(), Instant::now() + PATIENCE);
    loop {
        let all = Replicas::default()
            .reports(source, &Inquiry::about(route))
            .await
            .ok()?;
        let running: Vec<_> = (all.iter())
            .filter_map(|(name, report)| Some((name.as_str(), report.as_ref().ok()?.route(route))))
            // A proxy without the route is not the one that is meant.
            .filter(|(_, report)| report.is_some() || tenant.is_some())
            .collect();
        let behind: Vec<_> = running
            .iter()
            .filter(|(_, report)| !has_it(*report))
            .map(|(name, _)| *name)
            .collect();
        let unknown = all
            .iter()
            .filter_map(|(_, report)| report.as_ref().err())
            .map(|why| format!("\nWarning: {why}."));
        return Some(match (behind.is_empty(), is_fleet) {
            _ if running.is_empty() => return None,
            (true, true) => format!(
                "{} it.{}",
                counted(running.len(), "replica has", "replicas have"),
                unknown.collect::<String>()
            ),
            (true, false) => "The running proxy has it.".into(),
            _ if Instant::now() < deadline => {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            }
            (false, true) => format!(
                "Warning: it has not reached {}; see `hookvet status`.",
                behind.join(" and ")
            ),
            (false, false) => {
                "Warning: the running proxy does not have it yet; see `hookvet status`.".into()
            }
        });
    }
}
