//! Verifies held deliveries again when a route's secrets or scheme have changed.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::dispatcher::{Dispatcher, TICK};
use crate::config::Route;
use crate::delivery::Routes;
use crate::duty::Duty;
use crate::input::Span;
use crate::store::deliveries::{Filter, Held, HeldState, Verdict};
use crate::store::ledger::Marks;
use crate::store::{Database, Purpose, StoreError};
use crate::telemetry::RouteTelemetry;
use crate::verify::{Delivery, WantedKey};

/// A key may be published a little after its first use. A stranger's ids are not asked for longer.
const KEY_PATIENCE: Span = Span::seconds(600);
const KEY_PAUSE: Duration = Duration::from_secs(6);

/// How far one route's unverified deliveries have been checked, and against what.
#[derive(Clone, Default)]
struct Cursor {
    against: [u8; 32],
    checked_through: i64,
    /// When to go back to the first delivery that waits for a key, and the id before that one's.
    second_look: Option<(Instant, i64)>,
}

/// What checking a held delivery again has shown.
enum Finding {
    /// With the indexes of the secrets that matched.
    Authentic(Verdict, Vec<usize>),
    /// Signed only with secrets that are retired or revoked.
    Barred,
    /// Its key has been asked for.
    Keyless,
    Unknown,
}

impl Dispatcher {
    pub(super) async fn release_what_verifies(self) {
        let (mut cursors, mut duty) = (HashMap::<String, Cursor>::new(), Duty::at_most_every(TICK));
        let mut unchecked = Vec::new();
        loop {
            if duty.begin().is_some() {
                let (routes, known) = (self.proxy.routes.load_full(), cursors.clone());
                let look = move |database: &Database| {
                    let began = Instant::now();
                    Ok((find_unchecked(database, &routes, known)?, began.elapsed()))
                };
                if let Ok((found, took)) = self.store.read(look).await {
                    (cursors, unchecked) = found;
                    duty.rest_after(took);
                } else {
                    duty.rest_after(Duration::ZERO);
                }
            }
            // A page for each route in turn, so that a flood on one does not starve the others.
            for name in std::mem::take(&mut unchecked) {
                let Some(route) = self.route(&name) else {
                    continue;
                };
                let cursor = cursors.entry(name.clone()).or_default();
                unchecked.extend(
                    (self.check_page(&route.telemetry, cursor).await == Ok(true)).then_some(name),
                );
            }
            if unchecked.is_empty() {
                tokio::time::sleep(duty.left()).await;
            }
        }
    }

    /// Says whether there may be more. Each delivery is checked once after it is stored too,
    /// because the secrets may have changed on its way in.
    async fn check_page(
        &self,
        telemetry: &RouteTelemetry,
        cursor: &mut Cursor,
    ) -> Result<bool, StoreError> {
        let (route, now) = (&telemetry.route, Timestamp::now());
        let against = route.grounds(now);
        if cursor.against != against {
            *cursor = Cursor {
                against,
                ..Cursor::default()
            };
        }
        let filter = Filter {
            route: Some(route.settings.name.clone()),
            with_tenants: false,
            state: Some(HeldState::Unverified),
            after: cursor.checked_through,
        };
        let judged = route.clone();
        let findings = self
            .store
            .read(move |database| judge_page(database, &filter, &judged, now))
            .await?;
        let Some(last) = findings.last().map(|(held, _)| held.id) else {
            return Ok(false);
        };

        let keyless = findings.iter().find(|(held, finding)| {
            matches!(finding, Finding::Keyless) && now < KEY_PATIENCE.after(held.arrived_at)
        });
        let second_look = keyless.map(|(held, _)| (Instant::now() + KEY_PAUSE, held.id - 1));
        cursor.second_look = cursor.second_look.or(second_look);

        if findings
            .iter()
            .any(|(_, finding)| matches!(finding, Finding::Authentic(..) | Finding::Barred))
        {
            let signings: Vec<_> = findings
                .iter()
                .filter_map(|(held, finding)| match finding {
                    Finding::Authentic(_, matched) => Some((matched.clone(), held.arrived_at)),
                    Finding::Barred | Finding::Keyless | Finding::Unknown => None,
                })
                .collect();
            let expires_at = route.settings.retry_window().after(now);
            let apply = move |database: &Database| {
                findings
                    .iter()
                    .try_for_each(|(held, finding)| match finding {
                        Finding::Authentic(verdict, _) => {
                            database.promote(held, verdict, expires_at)
                        }
                        Finding::Barred => database.discard_if_unverified(held.id),
                        Finding::Keyless | Finding::Unknown => Ok(()),
                    })
            };
            self.store.write(Purpose::Upkeep, apply).await?;
            signings
                .iter()
                .for_each(|(matched, arrived_at)| telemetry.signed_by(matched, *arrived_at));
        }
        cursor.checked_through = last;
        Ok(true)
    }
}

/// The cursors that are still of use, and the routes and tenants that have something beyond theirs.
fn find_unchecked(
    database: &Database,
    routes: &Routes,
    mut known: HashMap<String, Cursor>,
) -> Result<(HashMap<String, Cursor>, Vec<String>), StoreError> {
    let (mut cursors, mut unchecked, now) = (HashMap::new(), Vec::new(), Timestamp::now());
    for (name, newest) in database.newest_unverified()? {
        let Some(route) = routes.named(&name) else {
            continue;
        };
        let mut cursor = known.remove(&name).unwrap_or_default();
        if let Some((_, id)) = cursor
            .second_look
            .take_if(|(due, _)| *due <= Instant::now())
        {
            cursor.checked_through = id;
        }
        if cursor.against != route.loaded().grounds(now) || Some(cursor.checked_through) < newest {
            unchecked.push(name.clone());
        }
        cursors.insert(name, cursor);
    }
    Ok((cursors, unchecked))
}

fn judge_page(
    database: &Database,
    filter: &Filter,
    route: &Route,
    now: Timestamp,
) -> Result<Vec<(Held, Finding)>, StoreError> {
    let judged = database
        .list(filter, database.batch_size())?
        .into_iter()
        .map(|held| {
            let delivery = database
                .delivery(held.id)?
                .filter(|_| held.expires_at > now);
            let finding = delivery.map_or(Finding::Unknown, |delivery| {
                judge(delivery, &held, route, now)
            });
            Ok((held, finding))
        });
    judged.collect()
}

fn judge(mut delivery: Delivery, held: &Held, route: &Route, now: Timestamp) -> Finding {
    let verifier = &route.verifier;
    delivery.url = route.settings.signed_url(&delivery.via, &delivery.target);
    let Ok(claims) = verifier.scheme.claims(&delivery.headers) else {
        return Finding::Unknown;
    };
    match verifier.verify_late(delivery.into(), claims, held.arrived_at, now) {
        Ok(verified) => {
            // Holding may have been turned off since it arrived.
            let mut marks = Marks::of(route, &verified, now);
            marks
                .event
                .get_or_insert_with(|| route.event_mark(&verified));
            Finding::Authentic(Verdict::new(&verified, marks), verified.matched().to_vec())
        }
        Err(rejected) if verifier.is_barred(&rejected) => Finding::Barred,
        Err(rejected) => {
            // Once that has come, all that is held is checked again.
            if let Some((WantedKey(kid), it)) = verifier
                .wanted_key(&rejected, held.arrived_at)
                .zip(verifier.secrets.subscription.as_ref())
            {
                it.publisher
                    .ask_for(kid.as_deref(), rejected.delivery.via.client);
                return kid.map_or(Finding::Unknown, |_| Finding::Keyless);
            }
            Finding::Unknown
        }
    }
}
