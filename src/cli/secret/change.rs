//! The `hookvet secret` commands that change a secret's state, and what they report.

use jiff::Timestamp;
use serde_json::json;

use super::context::{Context, Which};
use crate::cli::awaiting::await_proxies;
use crate::cli::output::{self, Outcome, Stop, remark, say};
use crate::cli::replicas::Replicas;
use crate::cli::store::{finish_writing, open};
use crate::input::Span;
use crate::input::text::counted;
use crate::secret::{Change, Changed, DEFAULT_RETIRE_DELAY, Origin, SecretText, Supply};
use crate::store::deliveries::HeldState;
use crate::store::{Database, Purpose};
use crate::telemetry::{Evidence, RouteReport};

impl Context<'_> {
    pub async fn change(&self, route: &str, change: &Change) -> Outcome {
        let supply = self.supply(route)?;
        let dead = if matches!(change, Change::Remove(_)) {
            self.apply_revocations(route, &supply)?
        } else {
            0
        };
        let mut changed = supply.edit(change, &self.actor)?;
        if dead > 0 {
            let count = counted(dead, "held delivery is", "held deliveries are");
            changed
                .notes
                .push(format!("{count} dead, being signed with a revoked secret."));
        }
        self.announce(route, &supply, changed, None).await
    }

    pub async fn revoke(&self, Which { route, id }: Which) -> Outcome {
        let route = self.source.route_name(route)?;
        let supply = self.supply(&route)?;
        let change = self.revocation(&route, &supply, &id).await?;
        let mut changed = supply.edit(&change, &self.actor)?;
        if !self.resign
            && self
                .source
                .settings()?
                .0
                .route(&route)
                .is_ok_and(|it| it.holds())
        {
            changed.notes.push(
                "Any held delivery that it signed dies; `hookvet held list` shows them.".into(),
            );
        }
        self.announce(&route, &supply, changed, None).await
    }

    /// Outside the keyring, an id may stand for one value here and another in the proxy, and
    /// revoking the wrong one could not be undone.
    async fn revocation(&self, route: &str, supply: &Supply, id: &str) -> Outcome<Change> {
        let (secrets, unreadable) = supply.read_for(id);
        let own = secrets.by_id(id);
        if own.is_some_and(|secret| secret.origin == Origin::Keyring) {
            return Ok(Change::Revoke(id.into()));
        }
        let reports = self.reports(route, &Replicas::default()).await;
        let theirs = reports
            .iter()
            .find_map(|(_, report)| report.as_ref().ok()?.secret(id)?.fingerprint.clone());
        match (own, theirs) {
            (Some(own), Some(theirs)) if own.fingerprint() != theirs => Err(Stop::no(format!(
                "nothing was revoked: the running proxy has another value as `{id}` than {} has \
                 here. Run this with the proxy's variables; or, if the source has changed, send \
                 the proxy SIGHUP and see `hookvet status`",
                own.origin
            ))),
            (None, Some(_)) => Err(Stop::no(format!(
                "nothing was revoked: the running proxy has `{id}`, but this command cannot read \
                 it. Mend its source, or take its entry out of the config and see that `hookvet status` shows the \
                 edit applied\n{unreadable}"
            ))),
            (Some(own), _) => Ok(Change::Bar(Box::new(own.clone()))),
            (None, None) => Ok(Change::Revoke(id.into())),
        }
    }

    /// A proxy that has not yet seen a revocation cannot learn of it once the entry is removed.
    /// Returns how many held deliveries have died of this.
    fn apply_revocations(&self, route: &str, supply: &Supply) -> Outcome<usize> {
        let revoked: Vec<_> = supply.read().0.revoked_keys(Timestamp::now()).collect();
        let hold = self
            .source
            .settings()?
            .0
            .hold
            .filter(|_| !self.resign && !revoked.is_empty());
        let Some(store) = hold.as_ref().map(open).transpose()?.flatten() else {
            return Ok(0);
        };
        if store.is_up_to_date()? {
            let note = |store: &Database| {
                revoked
                    .iter()
                    .try_for_each(|&key| store.note_revocation(key, Timestamp::now()))
            };
            store.transaction(Purpose::Upkeep, note)?;
        } else if !store
            .occupied()?
            .iter()
            .any(|(own, state)| own == route && *state != HeldState::Unverified)
        {
            return Ok(0);
        } else {
            return Err(Stop::no(
                "the hold store has not been told of the revocation; start this version of \
                 hookvet on it first",
            ));
        }
        let mut dead = 0;
        for key in revoked {
            while store.has_signed(route, key)? {
                dead += store
                    .transaction(Purpose::Upkeep, |store| store.revoke(route, key))?
                    .len();
            }
        }
        finish_writing(&store);
        Ok(dead)
    }

    pub async fn retire(
        &self,
        Which { route, id }: Which,
        after: Option<Span>,
        force: bool,
        replicas: &Replicas,
    ) -> Outcome {
        let route = self.source.route_name(route)?;
        let supply = self.supply(&route)?;
        let after = after.unwrap_or(DEFAULT_RETIRE_DELAY);
        let replicas = &self.reports(&route, replicas).await;
        let (secrets, unreadable) = supply.read();
        let objections = Evidence {
            secrets: &secrets,
            unreadable: &unreadable,
            replicas,
        }
        .objections_to_retiring(&id, after);
        if !objections.is_empty() && !force {
            return Err(Stop::no(format!(
                "`{id}` was not retired:\n  {}\nUse --force to retire it anyway.",
                objections.join("\n  ")
            )));
        }
        let mut changed = supply.edit(
            &Change::Retire {
                id: id.clone(),
                after,
                weighed: objections.is_empty().then_some(secrets),
            },
            &self.actor,
        )?;
        changed.notes.push(format!(
            "Undo with `hookvet secret restore {route} {id}{}`.",
            if self.resign { " --resign" } else { "" }
        ));
        self.announce(&route, &supply, changed, None).await
    }

    /// What each running proxy reports of the route, or why that is not known.
    pub async fn reports(
        &self,
        route: &str,
        replicas: &Replicas,
    ) -> Vec<(String, Result<RouteReport, String>)> {
        let unknown = |why| vec![(String::new(), Err(why))];
        if self.resign {
            return unknown("only the app sees which outgoing secret it checks".into());
        }
        replicas
            .route_reports(self.source, route)
            .await
            .unwrap_or_else(|(Stop::No(why) | Stop::Usage(why))| unknown(why))
    }

    /// A generated secret is all that goes to standard output, so that it can be piped on.
    pub async fn announce(
        &self,
        route: &str,
        supply: &Supply,
        mut changed: Changed,
        generated: Option<&SecretText>,
    ) -> Outcome {
        changed
            .notes
            .extend(self.await_secrets(route, supply).await);
        let notes = changed.notes.join("\n");
        match generated.map(SecretText::expose) {
            secret if self.json => output::json(
                &json!({ "id": changed.id, "notes": changed.notes, "secret": secret, "candidates": changed.candidates }),
            )?,
            Some(secret) => {
                remark!("{notes}\nThis is the only time that it is shown:");
                say!("{secret}");
            }
            None => say!("{notes}"),
        }
        let unseen = |_| {
            Stop::no(format!(
                "the output could not be written, but the change is made; `{}` is in the keyring \
                 file",
                changed.id
            ))
        };
        output::was_written(generated.is_some()).map_err(unseen)
    }

    async fn await_secrets(&self, route: &str, supply: &Supply) -> Option<String> {
        let (secrets, unreadable) = supply.read_at_once();
        let has_it = |report: &RouteReport| {
            let theirs = report
                .secrets
                .iter()
                .map(|secret| (&secret.id, secret.expires_at));
            let is_alike = theirs.eq(secrets.iter().map(|it| (&it.id, it.life.end())));
            let fingerprint = if self.resign {
                report.resign_fingerprint.as_ref()
            } else {
                is_alike.then_some(&report.fingerprint)
            };
            fingerprint == Some(&secrets.fingerprint(Timestamp::now()))
        };
        let has_it = |report: Option<&RouteReport>| report.is_some_and(has_it);
        if unreadable.is_empty() {
            await_proxies(self.source, route, has_it).await
        } else {
            None
        }
    }
}
