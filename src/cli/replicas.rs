//! Asks running proxies how they are, and `hookvet health`.

use super::output::{Outcome, Stop};
use super::source::Source;
use crate::config::{Endpoint, HoldSettings, WebUrl};
use crate::input::Scalar;
use crate::net::Client;
use crate::store::Location;
use crate::telemetry::Inquiry;
use crate::telemetry::{Fleet, Report, RouteReport};
use std::time::Duration;

#[derive(clap::Args, Default)]
pub struct Replicas {
    /// A proxy's metrics listener; repeat it for each replica [default: the one in the config, or
    /// all that share `store.postgres`]
    #[arg(long, value_name = "URL", value_parser = endpoint)]
    from: Vec<Endpoint>,
}

fn endpoint(text: &str) -> Result<Endpoint, String> {
    WebUrl::parse(&if text.contains("://") {
        text.into()
    } else {
        format!("http://{text}")
    })
    .map(|url| url.endpoint())
}

impl Replicas {
    fn endpoints(&self, source: &Source) -> Outcome<Vec<Endpoint>> {
        Ok(if self.from.is_empty() {
            vec![Endpoint::local(source.metrics_address()?, false)]
        } else {
            self.from.clone()
        })
    }

    /// `None` unless the store is shared and no replica is named.
    pub fn fleet(&self, source: &Source, inquiry: &Inquiry) -> Outcome<Option<Fleet>> {
        let Some(store) = self.shared_store(source)? else {
            return Ok(None);
        };
        let members = Location::of(&store, None).and_then(|location| {
            location.open()?.map_or(Ok(Vec::new()), |it| {
                it.members(&inquiry.query(), Duration::ZERO)
            })
        });
        match members {
            Ok(members) if members.is_empty() => Err(Stop::no(
                "no replica is running on this store; start one, or check `store.postgres`",
            )),
            Ok(members) => Ok(Some(Fleet::new(members, inquiry))),
            Err(error) => Err(Stop::no(format!(
                "the replicas cannot be found: {error}. With --from, they are asked directly"
            ))),
        }
    }

    fn shared_store(&self, source: &Source) -> Outcome<Option<HoldSettings>> {
        if self.from.is_empty() {
            source.shared_store()
        } else {
            Ok(None)
        }
    }

    /// Each replica's address or name, with its report or why there is none.
    pub async fn reports(
        &self,
        source: &Source,
        inquiry: &Inquiry,
    ) -> Outcome<Vec<(String, Result<Report, String>)>> {
        match self.fleet(source, inquiry) {
            Ok(Some(fleet)) => return Ok(fleet.reports()),
            Err(Stop::No(why)) => return Ok(vec![(String::new(), Err(why))]),
            other => drop(other?),
        }
        let ask = |endpoint: Endpoint| {
            (
                endpoint.to_string(),
                tokio::spawn(report(Client::new(endpoint), inquiry.query())),
            )
        };
        let mut reports = Vec::new();
        for (name, asked) in self
            .endpoints(source)?
            .into_iter()
            .map(ask)
            .collect::<Vec<_>>()
        {
            reports.push((name, asked.await.map_err(Stop::no)?));
        }
        Ok(reports)
    }

    pub async fn route_reports(
        &self,
        source: &Source,
        route: &str,
    ) -> Outcome<Vec<(String, Result<RouteReport, String>)>> {
        let all = self.reports(source, &Inquiry::about(route)).await?;
        Ok(all
            .iter()
            .map(|(name, report)| RouteReport::among(name, report.as_ref(), route))
            .collect())
    }

    pub async fn check_ready(&self, source: &Source) -> Outcome {
        for client in self.endpoints(source)?.into_iter().map(Client::new) {
            let status = client.get("/readyz").await.map_err(Stop::No)?.status();
            if !status.is_success() {
                return Err(Stop::no(format!(
                    "{} is not ready ({status})",
                    client.endpoint
                )));
            }
        }
        Ok(())
    }
}

async fn report(client: Client, query: String) -> Result<Report, String> {
    let reply = client
        .get(format!("/status?{query}").trim_end_matches('?'))
        .await
        .map_err(|error| {
            format!("{error}; start the proxy, or name its metrics listener with --from")
        })?;
    serde_json::from_slice(reply.body()).map_err(|error| {
        format!(
            "{} is not hookvet's metrics listener ({error}); name that with --from",
            client.endpoint
        )
    })
}
