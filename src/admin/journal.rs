//! The journal's operations, for the pages and the API alike.

use std::sync::Arc;

use super::Admin;
use super::error::{Error, Kind};
use super::params::Params;
use crate::config::RouteSettings;
use crate::delivery::RouteState;
use crate::input::Count;
use crate::input::tenant;
use crate::scheme::Scheme;
use crate::secret::audit::Actor;
use crate::store::journal::{DeliveryView, Filter, Plan, Record, Resend, Selection};
use crate::store::{Database, Purpose, RequestView, Store};
use crate::verify::Delivery;

const MAX_PAGE: usize = 1000;

impl Params {
    pub fn filter(&self, route: Option<&RouteState>) -> Result<Filter, Error> {
        let filter = Filter {
            route: route.map(|route| route.settings().name.clone()),
            delivery_id: self.get("delivery_id")?,
            since: self.get("since")?,
            until: self.get("until")?,
            outcome: self.get("outcome")?,
            status: self.get("status")?,
            through: self.id("through")?,
        };
        filter
            .check()
            .map_err(|fault| Kind::BadRequest.because(fault))?;
        Ok(filter)
    }

    pub fn range(&self, route: &RouteState) -> Result<Selection, Error> {
        let limit = self.get::<Count>("limit")?.map(|limit| limit.0);
        Ok(Selection::Range {
            filter: self.filter(Some(route))?,
            limit,
        })
    }

    fn id(&self, key: &str) -> Result<Option<i64>, Error> {
        let id = self.text(key).map(|text| text.trim().parse()).transpose();
        id.map_err(|error| {
            Kind::BadRequest.because(format!("{key}: {error}; use the id of a delivery"))
        })
    }
}

impl Admin {
    /// One page, of `usual` deliveries unless `limit` says otherwise.
    pub async fn search(
        &self,
        route: Option<&RouteState>,
        params: &Params,
        usual: usize,
    ) -> Result<Vec<Record>, Error> {
        let (filter, before) = (params.filter(route)?, params.id("before")?);
        let limit = params
            .get::<Count>("limit")?
            .map_or(usual, |limit| limit.0.min(MAX_PAGE));
        let Some(store) = &self.proxy.store else {
            return Ok(Vec::new());
        };
        let found = store.read(move |database| {
            let before =
                before.map(|id| database.record(id)?.ok_or_else(|| Database::not_kept(id)));
            database.search(&filter, before.transpose()?.as_ref(), limit)
        });
        Ok(found.await?)
    }

    pub async fn delivery(
        &self,
        route: &RouteState,
        id: &str,
        show: fn(&Delivery, Option<&Scheme>) -> RequestView,
    ) -> Result<DeliveryView, Error> {
        let (id, settings) = (
            self.find_kept(route, id).await?,
            route.telemetry.settings.clone(),
        );
        let view = self
            .journal()?
            .read(move |database| database.delivery_view(id, &settings, show));
        view.await?.ok_or_else(not_kept)
    }

    /// The id, if it is that of a delivery of this route.
    pub async fn find_kept(&self, route: &RouteState, id: &str) -> Result<i64, Error> {
        let id = id.parse().ok().ok_or_else(not_kept)?;
        let record = self
            .journal()?
            .read(move |database| database.record(id))
            .await?;
        record
            .filter(|record| tenant::is_within(&record.route, &route.settings().name))
            .map(|_| id)
            .ok_or_else(not_kept)
    }

    pub async fn plan(&self, route: &RouteState, selection: &Selection) -> Result<Plan, Error> {
        let (own, revoked) = (selection.clone(), route.revocations());
        let plan = self
            .journal()?
            .read(move |database| database.plan_resend(&own, &revoked))
            .await?;
        let routes = self.proxy.routes.load();
        let is_served = |name: &str| {
            routes
                .named(name)
                .is_some_and(|it| !it.settings().has_tenants())
        };
        Ok(plan.of_those_served(selection, is_served)?)
    }

    /// One order for the route, or one for each of its tenants.
    pub async fn resend(
        &self,
        route: &RouteState,
        selection: &Selection,
        actor: Actor,
    ) -> Result<Vec<Resend>, Error> {
        let plan = self.plan(route, selection).await?;
        if plan.count() == 0 {
            let notes: Vec<_> = plan.notes().collect();
            return Err(Kind::Refused.because(
                format!("nothing that can be resent matches. {}", notes.join(" ")).trim_end(),
            ));
        }
        let mut orders = Vec::new();
        for (name, ids) in &plan.by_route {
            let settings = route
                .telemetry
                .settings
                .route(name)
                .map_err(|why| Kind::Refused.because(why))?;
            orders.push(
                self.order(route, settings, ids, selection, actor.clone())
                    .await?,
            );
        }
        Ok(orders)
    }

    /// `settings` are those of the route, or of one of its tenants.
    async fn order(
        &self,
        route: &RouteState,
        settings: Arc<RouteSettings>,
        ids: &[i64],
        selection: &Selection,
        actor: Actor,
    ) -> Result<Resend, Error> {
        let store = self.journal()?;
        let who = actor.who.clone();
        let (detail, selection, total) = (
            selection.describe(ids.len()),
            selection.to_string(),
            ids.len(),
        );
        audit(route, &settings.name, actor, detail)
            .await
            .map_err(|error| {
                Kind::Failed.because(format!(
                    "nothing was resent, since the audit trail cannot be written: {error}"
                ))
            })?;
        tracing::info!(
            route = settings.name,
            who,
            count = total,
            "resending {selection}"
        );
        let id = store
            .write(Purpose::Upkeep, move |it| {
                it.order_resend(&settings, &who, &selection, total)
            })
            .await?;
        for batch in ids.chunks(Database::QUEUED_AT_ONCE).map(<[i64]>::to_vec) {
            store
                .write(Purpose::Upkeep, move |it| it.queue_resend(id, &batch))
                .await?;
        }
        self.find_resend(route, &id.to_string()).await
    }

    pub async fn resends(&self, route: &RouteState, limit: u32) -> Result<Vec<Resend>, Error> {
        let (name, Some(store)) = (route.settings().name.clone(), &self.proxy.store) else {
            return Ok(Vec::new());
        };
        Ok(store
            .read(move |database| database.resends(Some(&name), limit))
            .await?)
    }

    pub async fn find_resend(&self, route: &RouteState, id: &str) -> Result<Resend, Error> {
        let unknown = || Kind::NotFound.because("this route has no such resend");
        let id = id.parse().ok().ok_or_else(unknown)?;
        let resend = self
            .journal()?
            .read(move |database| database.resend(id))
            .await?;
        resend
            .filter(|resend| tenant::is_within(&resend.route, &route.settings().name))
            .ok_or_else(unknown)
    }

    pub async fn cancel_resend(
        &self,
        route: &RouteState,
        id: &str,
        actor: Actor,
    ) -> Result<Resend, Error> {
        let (number, mut cancelled) = (self.find_resend(route, id).await?.id, 0);
        let batch = move |database: &Database| database.cancel_resend(number);
        while let count @ 1.. = self.journal()?.write(Purpose::Upkeep, batch).await? {
            cancelled += count;
        }
        let resend = self.find_resend(route, id).await?;
        if cancelled > 0 {
            audit(route, &resend.route, actor, resend.cancellation())
                .await
                .map_err(|error| {
                    Kind::Failed.because(format!(
                        "it is cancelled, but the audit trail cannot be written: {error}"
                    ))
                })?;
        }
        Ok(resend)
    }

    fn journal(&self) -> Result<&Arc<Store>, Error> {
        let no_store = || {
            Kind::NotFound.because("there is no journal without a store; add [store] with a `path`")
        };
        self.proxy.store.as_ref().ok_or_else(no_store)
    }
}

async fn audit(
    route: &RouteState,
    name: &str,
    actor: Actor,
    detail: String,
) -> std::io::Result<()> {
    let trails = route.telemetry.settings.trails(name);
    let recorded = tokio::task::spawn_blocking(move || trails.record_resend(&actor, detail));
    recorded.await.map_err(std::io::Error::other).flatten()
}

fn not_kept() -> Error {
    Kind::NotFound.because("this route has no such delivery; it may have left the journal")
}
