//! `hookvet check`

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use serde_json::json;

use super::output::{self, Outcome, Stop, say};
use super::source::{Flags, Source};
use crate::config::{Loader, Route, Snapshot};
use crate::delivery::tenants::Tenants;
use crate::input::text::counted;
use crate::input::{Place, Problem, Problems};
use crate::store::{Location, StoreError};
use crate::telemetry::RouteTelemetry;

const MAX_TENANT_WARNINGS: usize = 100;
/// Where each key has its own URL, asking for this one shows that the sender answers.
const NO_KEYS_ID: &str = "00000000-0000-0000-0000-000000000000";

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also fetch the keys that senders publish
    #[arg(long)]
    online: bool,
    #[command(flatten)]
    pub flags: Flags,
}

pub fn run(args: &Args, source: &Source) -> Outcome {
    let listed = |problems: &Problems| {
        let each = problems.iter().map(|it| json!({ "file": it.place.file.as_deref(), "line": it.place.line, "key": it.place.key.as_deref(), "message": it.message }));
        each.collect::<Vec<_>>()
    };
    let loaded =
        Loader::start(source.input_or_warn(&args.flags)?).and_then(|(mut loader, snapshot)| {
            let snapshot = if args.online {
                fetch_keys(&mut loader, snapshot)?
            } else {
                snapshot
            };
            let mut warnings = loader.warnings(&snapshot);
            warnings.extend(check_store(&snapshot)?);
            let tenants = check_tenants(&snapshot, &mut warnings);
            Ok((snapshot, warnings, tenants))
        });
    let (snapshot, warnings, tenants) = match loaded {
        Err(problems) if args.json => {
            output::json(
                &json!({ "ok": false, "errors": listed(&problems), "warnings": [], "routes": [] }),
            )?;
            return Err(Stop::usage(""));
        }
        loaded => loaded?,
    };
    let now = Timestamp::now();
    if args.json {
        let routes: Vec<_> = snapshot
            .routes
            .iter()
            .map(|route| describe(route, tenants.get(&route.settings.name), now))
            .collect();
        return output::json(
            &json!({ "ok": true, "errors": [], "warnings": listed(&warnings), "routes": routes }),
        );
    }
    for route in &snapshot.routes {
        let (settings, secrets) = (&route.settings, &route.verifier.secrets);
        let states: Vec<_> = secrets
            .states(now)
            .map(|(secret, state)| format!("{} ({state})", secret.id))
            .collect();
        say!(
            "{}: {} -> {}, scheme {}",
            settings.name,
            settings.address(),
            settings.destination(),
            settings.scheme().name
        );
        if let Some(count) = tenants.get(&settings.name) {
            say!("  {}", counted(count, "tenant", "tenants"));
            continue;
        }
        if let Some(publisher) = secrets.subscription.as_ref().map(|it| &it.publisher) {
            let keys = match (publisher.is_by_id, args.online) {
                (true, false) => "each when a delivery names it".into(),
                (true, true) => "it answers, and each is fetched when a delivery names it".into(),
                (false, true) => states.join(", "),
                (false, false) => "--online tries that".into(),
            };
            say!("  keys: fetched from {}; {keys}", publisher.origin);
            continue;
        }
        say!(
            "  secrets: {}; fingerprint {}",
            if states.is_empty() {
                "none".into()
            } else {
                states.join(", ")
            },
            secrets.fingerprint(now)
        );
    }
    warnings
        .iter()
        .for_each(|warning| say!("warning: {warning}"));
    say!(
        "ok: {}, {}",
        counted(snapshot.routes.len(), "route", "routes"),
        counted(warnings.len(), "warning", "warnings")
    );
    Ok(())
}

fn fetch_keys(loader: &mut Loader, snapshot: Snapshot) -> Result<Snapshot, Problems> {
    let mut problems = Problems::default();
    for route in &snapshot.routes {
        if let Some(it) = &route.verifier.secrets.subscription {
            problems.note(&route.settings.place, it.fetch_now(Some(NO_KEYS_ID)));
        }
    }
    problems.or(loader.reload().unwrap_or(snapshot))
}

/// Returns how many each route has. No tenant's fault keeps the proxy from starting, so each is a
/// warning.
fn check_tenants(snapshot: &Snapshot, warnings: &mut Problems) -> BTreeMap<String, usize> {
    let mut counts = BTreeMap::new();
    for route in snapshot
        .routes
        .iter()
        .filter(|route| route.settings.has_tenants())
    {
        let telemetry = RouteTelemetry::new(
            route.clone(),
            snapshot.settings.clone(),
            None,
            Timestamp::now(),
        );
        let tenants = Tenants::load(Arc::new(telemetry), None);
        let (found, place) = (tenants.warnings(), &route.settings.place);
        let more = found.len().saturating_sub(MAX_TENANT_WARNINGS);
        warnings.extend(found.into_iter().take(MAX_TENANT_WARNINGS));
        warnings.extend((more > 0).then(|| {
            place.problem(format!(
                "its tenants have {more} more warnings; mend those above to see them"
            ))
        }));
        counts.insert(route.settings.name.clone(), tenants.count());
    }
    counts
}

/// Returns a warning for what the next start will mend. The store is not changed, whatever its
/// format.
fn check_store(snapshot: &Snapshot) -> Result<Option<Problem>, Problem> {
    let Some(hold) = &snapshot.settings.hold else {
        return Ok(None);
    };
    let totals_are_off = || -> Result<bool, StoreError> {
        let Some(database) = Location::of(hold, Some(&snapshot.store))?.open()? else {
            return Ok(false);
        };
        database.check()?;
        // In PostgreSQL that would read the whole journal, and no salvage by hand upsets them
        // there.
        Ok(!hold.is_shared() && database.totals_are_off()?)
    };
    let place = Place::file(hold.backend.to_string());
    let message = "the hold store's totals are off, so quotas are wrong and deliveries may be \
                   overlooked; restart hookvet, which counts them anew";
    Ok(totals_are_off()
        .map_err(|error| place.problem(error))?
        .then(|| place.problem(message)))
}

fn describe(route: &Route, tenants: Option<&usize>, now: Timestamp) -> serde_json::Value {
    let (settings, secrets) = (&route.settings, &route.verifier.secrets);
    let states = secrets
        .states(now)
        .map(|(secret, state)| json!({ "id": secret.id, "state": state, "expires_at": secret.life.end() }));
    json!({
        "name": settings.name,
        "path": settings.address(),
        "scheme": settings.scheme().name,
        "upstream": settings.upstream.as_ref().map(ToString::to_string),
        "tolerance_seconds": settings.tolerance.map(|tolerance| tolerance.0.as_secs()),
        "max_body": settings.max_body,
        "fingerprint": secrets.fingerprint(now),
        "secrets": states.collect::<Vec<_>>(),
        "tenants": tenants,
        "keys_from": secrets.subscription.as_ref().map(|it| &it.publisher.origin),
    })
}
