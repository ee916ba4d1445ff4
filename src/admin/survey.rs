//! The state that the pages and the API show: this proxy's, and with a shared store the whole
//! fleet's.

use std::sync::Arc;
use std::time::Duration;

use super::Admin;
use super::error::Error;
use super::params::Params;
use crate::delivery::RouteState;
use crate::store::{SavedEvidence, StoreError};
use crate::telemetry::Inquiry;
use crate::telemetry::{Advice, Fleet, Gauges, Past, RouteReport, RouteTelemetry, Urgency};

/// How old another replica's report may be on a page, which refreshes more often than this.
const FRESH_ENOUGH: Duration = Duration::from_secs(5);

/// All that is known at one moment.
pub struct Survey {
    pub gauges: Gauges,
    /// `None` unless the store is shared.
    pub fleet: Option<Result<Fleet, StoreError>>,
    own_id: Option<i64>,
    /// Of the other replicas, including those that have gone.
    saved: Vec<SavedEvidence>,
}

impl Admin {
    /// Of one route or tenant.
    pub async fn survey(&self, route: &RouteState) -> Survey {
        self.survey_within(
            Some(route),
            Inquiry::about(&route.settings().name),
            FRESH_ENOUGH,
        )
        .await
    }

    /// Of one route or of all, with the tenants that `search` and `page` ask for.
    pub async fn survey_paged(
        &self,
        route: Option<&RouteState>,
        params: &Params,
    ) -> Result<Survey, Error> {
        let inquiry = match route
            .map(RouteState::settings)
            .filter(|it| it.is_a_tenants())
        {
            Some(tenant) => Inquiry::about(&tenant.name),
            None => params.inquiry()?,
        };
        Ok(self.survey_within(route, inquiry, FRESH_ENOUGH).await)
    }

    /// For a decision.
    pub async fn survey_afresh(&self, route: &RouteState) -> Survey {
        self.survey_within(
            Some(route),
            Inquiry::about(&route.settings().name),
            Duration::ZERO,
        )
        .await
    }

    async fn survey_within(
        &self,
        route: Option<&RouteState>,
        inquiry: Inquiry,
        max_age: Duration,
    ) -> Survey {
        let (mut fleet, mut saved) = (None, Vec::new());
        let store = self
            .proxy
            .store
            .as_ref()
            .filter(|store| store.replica.is_some());
        let own_id = store.and_then(|store| store.replica);
        if let Some(store) = store {
            let (name, inquiry) = (
                route.map(|route| route.settings().name.clone()),
                inquiry.clone(),
            );
            let read = store.apart(move |it| {
                let members = it.members(&inquiry.query(), max_age)?;
                Ok((Fleet::new(members, &inquiry), it.evidence(name.as_deref())?))
            });
            fleet = Some(read.await.map(|(fleet, all)| {
                saved.extend(all.into_iter().filter(|it| Some(it.replica) != own_id));
                fleet
            }));
        }
        // One that has just left may have seen a use that no other has.
        for (route, saved) in route
            .iter()
            .flat_map(|route| saved.iter().map(move |it| (route, it)))
        {
            route.telemetry.absorb(&Past {
                state: &saved.state,
                is_own: false,
                is_live: true,
            });
        }
        Survey {
            gauges: self.proxy.gauges_for(&inquiry).await,
            fleet,
            own_id,
            saved,
        }
    }
}

impl Survey {
    /// About the proxy or the fleet as a whole.
    pub fn advice(&self) -> Vec<Advice> {
        let mut all = self.gauges.advice();
        for (name, report) in self.others() {
            add_urgent(&mut all, name, &report.advice);
        }
        all.extend(self.fleet.iter().flatten().flat_map(Fleet::advice));
        all
    }

    pub fn report(&self, route: &RouteState) -> RouteReport {
        let mut report = RouteReport::new(&route.telemetry, &self.gauges);
        // A trouble's count is one replica's, beside figures that are the fleet's.
        if self.others().next().is_some() {
            for advice in report.advice.iter_mut().filter(|it| it.reason.is_some()) {
                advice.text.insert_str(0, "at this replica: ");
            }
        }
        for telemetry in self.telemetry(route).iter().skip(1) {
            report.add_figures_of(RouteReport::new(telemetry, &self.gauges));
        }
        for (name, theirs) in self.others() {
            if let Some((own, theirs)) = report.tenants.as_mut().zip(
                theirs
                    .route(&report.name)
                    .and_then(|it| it.tenants.as_ref()),
            ) {
                own.add_page_of(theirs);
            }
            // All else that they could say of a route comes from the store, and is said here
            // already.
            let troubles = theirs
                .route(&report.name)
                .into_iter()
                .flat_map(|it| &it.advice);
            add_urgent(
                &mut report.advice,
                name,
                troubles.filter(|it| it.reason.is_some()),
            );
        }
        report.advice.sort_by_key(|advice| advice.urgency);
        report
    }

    /// This proxy's first.
    pub fn telemetry(&self, route: &RouteState) -> Vec<Arc<RouteTelemetry>> {
        let own = &route.telemetry;
        let others = self
            .saved
            .iter()
            .filter(|it| it.route == route.settings().name)
            .map(|saved| {
                let past = Past {
                    state: &saved.state,
                    is_own: true,
                    is_live: true,
                };
                Arc::new(RouteTelemetry::restored(
                    own.route.clone(),
                    own.settings.clone(),
                    &[past],
                    self.gauges.now,
                ))
            });
        [own.clone()].into_iter().chain(others).collect()
    }

    /// Each replica's name, with its own report of the route or why there is none.
    pub fn replicas(&self, route: &RouteState) -> Vec<(String, Result<RouteReport, String>)> {
        let own = RouteReport::new(&route.telemetry, &self.gauges);
        let others = match &self.fleet {
            None => Vec::new(),
            Some(Err(error)) => vec![(String::new(), Err(error.to_string()))],
            Some(Ok(fleet)) => {
                let others = fleet
                    .0
                    .iter()
                    .filter(|it| Some(it.member.id) != self.own_id);
                others
                    .map(|it| RouteReport::among(&it.member.name, it.report.as_ref(), &own.name))
                    .collect()
            }
        };
        [("this proxy".into(), Ok(own))]
            .into_iter()
            .chain(others)
            .collect()
    }

    fn others(&self) -> impl Iterator<Item = (&str, &crate::telemetry::Report)> {
        let all = self.fleet.iter().flatten().flat_map(|fleet| &fleet.0);
        all.filter(|it| Some(it.member.id) != self.own_id)
            .filter_map(|it| Some((it.member.name.as_str(), it.report.as_ref().ok()?)))
    }
}

/// What needs attention at another replica, unless it has been said.
fn add_urgent<'a>(
    all: &mut Vec<Advice>,
    replica: &str,
    theirs: impl IntoIterator<Item = &'a Advice>,
) {
    for advice in theirs
        .into_iter()
        .filter(|it| it.urgency == Urgency::Attention)
    {
        let is_said = |own: &Advice| {
            own.text.ends_with(&advice.text) || own.reason.is_some() && own.reason == advice.reason
        };
        if !all.iter().any(is_said) {
            all.push(Advice {
                text: format!("at {replica}: {}", advice.text),
                ..advice.clone()
            });
        }
    }
}
