//! Everything that a POST can do, for the pages and the API alike.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use super::Admin;
use super::error::{Error, Kind};
use super::params::Params;
use super::survey::Survey;
use crate::config::Endpoint;
use crate::delivery::probe::{self, Probe, Probed};
use crate::delivery::tenants::Tenants;
use crate::delivery::{RouteState, Routes};
use crate::input::Span;
use crate::input::tenant;
use crate::input::text::counted;
use crate::secret::audit::{self, Action, Actor, Event};
use crate::secret::{Change, DEFAULT_RETIRE_DELAY, EditError, Incoming, NewSecret, Rotation};
use crate::store::journal::{Obstacle, Resend, Selection};

use crate::store::{Database, Purpose};
use crate::telemetry::Evidence;

/// What an action has done, as the API's reply has it.
#[derive(Default, Serialize)]
pub struct Done {
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// Only from generate and reveal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test: Option<Probed>,
    /// After a rotation that needs `replaces`: the secrets to choose from.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub candidates: Vec<String>,
    /// The resend that has been ordered or cancelled.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resend: Option<Resend>,
    /// Of a range that has only been counted.
    #[serde(flatten)]
    pub preview: Option<Preview>,
}

/// What resending a range would come to.
#[derive(Serialize)]
pub struct Preview {
    count: usize,
    left_out: BTreeMap<Obstacle, u64>,
    /// To send along with `confirm`, so that nothing newer is resent.
    through: i64,
}

/// One POST to something below a route.
pub struct Order<'a> {
    pub admin: &'a Admin,
    pub routes: &'a Routes,
    pub route_state: &'a Arc<RouteState>,
    pub params: &'a Params,
    pub who: &'a str,
}

impl Order<'_> {
    pub async fn carry_out(&self, path: &[&str]) -> Result<Done, Error> {
        let limit = self
            .routes
            .snapshot
            .settings
            .admin
            .as_ref()
            .map_or(0, |admin| admin.actions_per_hour);
        let (quotas, route) = (&self.admin.quotas, &self.route_state.settings().name);
        match *path {
            ["secrets" | "rotate" | "test", ..] if self.route_state.tenants.is_some() => {
                Err(Kind::BadRequest.because(format!(
                    "each tenant has its own secrets; use /routes/{route}/tenants/NAME/ in the path"
                )))
            }
            ["remove"] if self.route_state.settings().is_a_tenants() => self.remove_tenant().await,
            ["secrets"] => {
                quotas
                    .within(
                        route,
                        "rotations",
                        limit,
                        self.add(self.params.flag("rotate")?),
                    )
                    .await
            }
            ["rotate"] => {
                quotas
                    .within(route, "rotations", limit, self.add(true))
                    .await
            }
            ["test"] => {
                quotas
                    .within(route, "test deliveries", limit, self.test())
                    .await
            }
            ["secrets", id, "retire"] => self.retire(id).await,
            ["secrets", id, "restore"] => Ok(self.edit(Change::Restore(id.into())).await?),
            ["secrets", id, "revoke"] => Ok(self.edit(Change::Revoke(id.into())).await?),
            ["secrets", id, "remove"] => Ok(self.edit(Change::Remove(id.into())).await?),
            ["secrets", id, "reveal"] => self.reveal(id).await,
            ["held", id, verb @ ("release" | "drop")] => {
                self.settle_held(id, verb == "release").await
            }
            ["deliveries", "resend"] if !self.params.flag("confirm")? => self.preview().await,
            ["deliveries", "resend"] => self.resend(self.params.range(self.route_state)?).await,
            ["deliveries", id, "resend"] => {
                let id = self.admin.find_kept(self.route_state, id).await?;
                self.resend(Selection::Ids(vec![id])).await
            }
            ["resends", id, "cancel"] => {
                let resend = self
                    .admin
                    .cancel_resend(self.route_state, id, self.actor())
                    .await?;
                Ok(Done {
                    message: format!("Resend {}: {resend}.", resend.id),
                    resend: Some(resend),
                    ..Done::default()
                })
            }
            _ => Err(Kind::NotFound.because("there is no such action")),
        }
    }

    fn actor(&self) -> Actor {
        Actor {
            who: self.who.to_owned(),
            reason: self.params.text("reason").map(str::to_owned),
        }
    }

    async fn edit(&self, change: Change) -> Result<Done, EditError> {
        let (supply, actor) = (self.route_state.settings().secrets.clone(), self.actor());
        let edited = tokio::task::spawn_blocking(move || supply.edit(&change, &actor)).await;
        let changed = edited.map_err(|error| EditError::Unwritable(error.to_string()))??;
        self.take_in_changes(|tenants, name| {
            tenants.read(name);
        })
        .await;
        Ok(Done {
            message: changed.notes.join(" "),
            id: Some(changed.id),
            candidates: changed.candidates,
            ..Done::default()
        })
    }

    /// So that the next request can rely on them.
    async fn take_in_changes(&self, read: fn(&Tenants, &str)) {
        let (route, name) = tenant::split(&self.route_state.settings().name);
        match self
            .routes
            .declared(route)
            .and_then(|it| it.tenants.clone())
            .zip(name.map(str::to_owned))
        {
            Some((tenants, name)) => {
                if let Err(error) = tokio::task::spawn_blocking(move || read(&tenants, &name)).await
                {
                    tracing::error!(route, "reading a tenant failed: {error}");
                }
            }
            None => {
                self.admin.reloader.reload().await;
            }
        }
    }

    async fn remove_tenant(&self) -> Result<Done, Error> {
        let (settings, actor) = (self.route_state.loaded().settings.clone(), self.actor());
        settings.secrets.check_removable()?;
        if let Some(store) = &self.admin.proxy.store {
            let (name, revoked) = (
                settings.name.clone(),
                Vec::from_iter(self.route_state.telemetry.revoked_keys(Timestamp::now())),
            );
            store
                .write(Purpose::Upkeep, move |it| it.see_off(&name, &revoked))
                .await?;
        }
        let message = format!("Removed `{}`.", settings.name);
        let removed =
            tokio::task::spawn_blocking(move || settings.secrets.remove_tenant(&actor)).await;
        removed.map_err(|error| Kind::Failed.because(error))??;
        self.take_in_changes(Tenants::read_removed).await;
        Ok(Done {
            message,
            ..Done::default()
        })
    }

    async fn add(&self, rotate: bool) -> Result<Done, Error> {
        let (params, supply) = (self.params, &self.route_state.settings().secrets);
        let generate = params.flag("generate")?;
        let replaces = params
            .text("replaces")
            .filter(|_| rotate)
            .map(|id| id.trim().to_owned());
        // `replaces` can be said afterwards, of a secret that is stored already.
        let stored = params
            .text("id")
            .and_then(|id| self.route_state.verifier().secrets.by_id(id.trim()));
        let incoming = match (params.text("value"), generate) {
            (None, false) if let Some(stored) = stored.filter(|_| replaces.is_some()) => {
                stored.text.clone().into()
            }
            (None, true) => Incoming::generate(&supply.scheme)?,
            (Some(pasted), false) => Incoming::read(pasted, Some(&supply.scheme))
                .map_err(|fault| Kind::BadRequest.because(fault))?,
            _ => {
                return Err(
                    Kind::BadRequest.because("give either a secret as `value`, or `generate`")
                );
            }
        };
        let new = NewSecret {
            id: params.get("id")?,
            incoming: incoming.clone(),
            encoding: params.get("encoding")?,
            kid: params.get("kid")?,
            not_before: params.get("not_before")?,
            expires_at: params.get("expires_at")?,
            force: params.flag("force")?,
        };
        let change = if rotate {
            let survey = self.admin.survey_afresh(self.route_state).await;
            let superseded = weigh(self.route_state, &survey, |evidence| evidence.superseded());
            Change::Rotate(
                new,
                Rotation {
                    overlap: params.get("overlap")?,
                    replaces,
                    superseded,
                },
            )
        } else {
            Change::Add(new)
        };
        match self.edit(change).await {
            Ok(done) => Ok(Done {
                secret: generate.then(|| incoming.text.expose().to_owned()),
                ..done
            }),
            Err(error) if !generate && supply.keyring.is_some() => {
                Err(incoming.rescued_from(error, supply.keyring_file()).into())
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn retire(&self, id: &str) -> Result<Done, Error> {
        let (after, force) = (
            self.params.get("after")?.unwrap_or(DEFAULT_RETIRE_DELAY),
            self.params.flag("force")?,
        );
        let survey = self.admin.survey_afresh(self.route_state).await;
        let objections = objections(self.route_state, &survey, id, after);
        if !objections.is_empty() && !force {
            return Err(
                Kind::Refused.because(format!("`{id}` was not retired: {}", objections.join("; ")))
            );
        }
        Ok(self
            .edit(Change::Retire {
                id: id.into(),
                after,
                weighed: objections
                    .is_empty()
                    .then(|| self.route_state.verifier().secrets.clone()),
            })
            .await?)
    }

    async fn reveal(&self, id: &str) -> Result<Done, Error> {
        if !self
            .routes
            .snapshot
            .settings
            .admin
            .as_ref()
            .is_some_and(|admin| admin.allow_reveal)
        {
            return Err(
                Kind::Forbidden.because("revealing is off; set allow_reveal = true under [admin]")
            );
        }
        let (settings, secrets) = (
            self.route_state.settings(),
            &self.route_state.verifier().secrets,
        );
        let secret = secrets.by_id(id).ok_or_else(|| secrets.unknown(id))?;
        // No record, no secret.
        let keyring = settings.secrets.keyring.clone().ok_or_else(|| {
            Kind::Refused.because(
                "this route has no keyring, and so no audit trail to record it in; read the \
                 secret at its source",
            )
        })?;
        let event = Event::new(&self.actor(), Action::Reveal, id, Timestamp::now());
        let recorded = tokio::task::spawn_blocking(move || audit::append(&keyring, &event)).await;
        recorded
            .map_err(std::io::Error::other)
            .flatten()
            .map_err(|error| {
                Kind::Failed.because(format!("the audit trail cannot be written: {error}"))
            })?;
        tracing::warn!(
            route = settings.name,
            secret = id,
            who = self.who,
            "secret revealed"
        );
        let message = format!("This is `{id}`. The audit trail has recorded that it was shown.");
        Ok(Done {
            message,
            id: Some(id.into()),
            secret: Some(secret.text.expose().to_owned()),
            ..Done::default()
        })
    }

    async fn test(&self) -> Result<Done, Error> {
        let ids = Vec::from_iter(self.params.text("secret").map(str::to_owned));
        let secrets = probe::choose(&self.route_state.verifier().secrets, &ids)
            .map_err(|fault| Kind::NotFound.because(fault))?;
        let authority = Endpoint::local(self.routes.snapshot.settings.listen, false).authority();
        let probe = Probe {
            private_key: None,
            target: None,
            route: self.route_state.settings(),
            secrets,
            body: None,
            headers: <_>::default(),
            authority,
            secure: false,
        };
        let request = probe
            .request()
            .map_err(|fault| Kind::Refused.because(fault))?;
        let probed = self
            .admin
            .proxy
            .probe(request, self.route_state.settings())
            .await;
        Ok(Done {
            message: probed.summary.clone(),
            test: Some(probed),
            ..Done::default()
        })
    }

    async fn preview(&self) -> Result<Done, Error> {
        let plan = self
            .admin
            .plan(self.route_state, &self.params.range(self.route_state)?)
            .await?;
        let count = counted(plan.count(), "delivery", "deliveries");
        Ok(Done {
            message: format!("Nothing has been resent. With `confirm`, {count} would be."),
            preview: Some(Preview {
                count: plan.count(),
                left_out: plan.left_out,
                through: plan.through,
            }),
            ..Done::default()
        })
    }

    async fn resend(&self, selection: Selection) -> Result<Done, Error> {
        let mut resends = self
            .admin
            .resend(self.route_state, &selection, self.actor())
            .await?;
        let count = counted(
            resends.iter().map(|it| it.total).sum::<i64>(),
            "delivery is",
            "deliveries are",
        );
        let orders = match &resends[..] {
            [only] => format!("resend {}", only.id),
            several => format!("{} resends, one for each tenant", several.len()),
        };
        Ok(Done {
            message: format!("{count} on the way to the app again, as {orders}."),
            resend: resends.pop().filter(|_| resends.is_empty()),
            ..Done::default()
        })
    }

    async fn settle_held(&self, id: &str, release: bool) -> Result<Done, Error> {
        let (store, held) = self.admin.find_held(self.route_state, id).await?;
        let (id, settings) = (held.id, self.routes.snapshot.settings.clone());
        let order = move |database: &Database| {
            if release {
                database.release(id, &settings)
            } else {
                database.discard(id).map(|()| None)
            }
        };
        if let Some(refusal) = store.write(Purpose::Upkeep, order).await? {
            return Err(Kind::Refused.because(refusal));
        }
        tracing::info!(
            route = self.route_state.settings().name,
            held_id = id,
            who = self.who,
            release,
            "held delivery settled by hand"
        );
        let message = if release {
            format!("Delivery {id} is on its way to the app.")
        } else {
            format!("Dropped delivery {id}.")
        };
        Ok(Done {
            message,
            ..Done::default()
        })
    }
}

/// Why a secret should not be retired.
pub fn objections(route: &RouteState, survey: &Survey, id: &str, after: Span) -> Vec<String> {
    weigh(route, survey, |evidence| {
        evidence.objections_to_retiring(id, after)
    })
}

fn weigh<T>(route: &RouteState, survey: &Survey, ask: impl FnOnce(Evidence) -> T) -> T {
    let replicas = &survey.replicas(route);
    ask(Evidence {
        secrets: &route.verifier().secrets,
        unreadable: &route.loaded().unreadable,
        replicas,
    })
}
