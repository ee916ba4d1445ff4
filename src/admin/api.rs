//! The JSON under `/api/v1/`.

use http::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};

use super::Admin;
use super::error::{Error, Kind};
use super::params::Params;
use super::survey::Survey;
use super::view::{self, Traffic};
use crate::delivery::{RouteState, Routes};
use crate::net::{Reply, plain, with_body};
use crate::store::RequestView;

/// Held deliveries listed for each state.
const PAGE: u32 = 500;

pub async fn overview(admin: &Admin, routes: &Routes) -> Result<Reply, Error> {
    let survey = admin.survey_paged(None, &Params::read(b"")?).await?;
    let routes: Vec<_> = routes
        .all
        .iter()
        .map(|route_state| route(route_state, &survey))
        .collect();
    Ok(reply(
        StatusCode::OK,
        &json!({ "advice": survey.advice(), "routes": routes }),
    ))
}

pub async fn get(
    admin: &Admin,
    route_state: &RouteState,
    path: &[&str],
    query: &str,
) -> Result<Reply, Error> {
    let report = async || route(route_state, &admin.survey(route_state).await);
    let value = match *path {
        [] => report().await,
        ["secrets"] => json!({ "secrets": report().await["secrets"] }),
        ["failures"] => json!({ "failures": report().await["recent_failures"] }),
        ["traffic"] => {
            let all = admin.survey(route_state).await.telemetry(route_state);
            json!({ "hour": Traffic::last_hour(&all), "day": Traffic::last_day(&all) })
        }
        ["tenants"] if route_state.tenants.is_some() => {
            let survey = admin
                .survey_paged(Some(route_state), &Params::read(query.as_bytes())?)
                .await?;
            json!(survey.report(route_state).tenants)
        }
        ["audit"] => json!({ "events": view::audit_trail(route_state).await? }),
        ["held"] => {
            let after = query.strip_prefix("after=").map_or(Ok(0), str::parse);
            let after = after.map_err(|error| {
                Kind::BadRequest.because(format!("after: {error}; use the id of a held delivery"))
            })?;
            let mut held = admin.held(route_state, after, PAGE).await?;
            held.sort_by_key(|held| held.id);
            held.truncate(PAGE as usize);
            json!({ "held": held })
        }
        ["held", id] => json!(admin.held_view(route_state, id).await?),
        ["deliveries"] => return deliveries(admin, Some(route_state), query).await,
        ["deliveries", id] if id != "resend" => {
            json!(admin.delivery(route_state, id, RequestView::new).await?)
        }
        ["resends"] => json!({ "resends": admin.resends(route_state, 100).await? }),
        ["resends", id] => json!(admin.find_resend(route_state, id).await?),
        ["test" | "rotate" | "remove"]
        | ["deliveries", _]
        | ["secrets" | "held" | "deliveries" | "resends", _, _] => {
            return Err(Kind::WrongMethod.because("use POST"));
        }
        _ => return Err(Kind::NotFound.because("there is nothing at this path")),
    };
    Ok(reply(StatusCode::OK, &value))
}

pub async fn deliveries(
    admin: &Admin,
    route: Option<&RouteState>,
    query: &str,
) -> Result<Reply, Error> {
    let found = admin
        .search(route, &Params::read(query.as_bytes())?, 100)
        .await?;
    Ok(reply(StatusCode::OK, &json!({ "deliveries": found })))
}

fn route(route_state: &RouteState, survey: &Survey) -> Value {
    let report = survey.report(route_state);
    let mut value = json!(report);
    value["secrets"] = json!(view::secrets(route_state, &report));
    value
}

pub fn reply(status: StatusCode, value: &impl Serialize) -> Reply {
    match serde_json::to_vec(value) {
        Ok(json) => with_body(status, "application/json", json),
        Err(error) => plain(
            StatusCode::INTERNAL_SERVER_ERROR,
            format!("the reply could not be made: {error}\n"),
        ),
    }
}

pub fn error(error: &Error) -> Reply {
    let (status, code) = error.kind.status_and_code();
    reply(
        status,
        &json!({ "error": { "code": code, "message": error.message } }),
    )
}
