//! `hookvet secret list` and `log`.

use jiff::Timestamp;
use serde_json::json;

use super::context::Context;
use crate::cli::output::{self, Outcome, Stop, relative, remark, say};
use crate::cli::replicas::Replicas;
use crate::cli::source::or_warn;
use crate::input::Span;
use crate::input::text::{counted, printable};
use crate::secret::audit;

impl Context<'_> {
    pub async fn list(&self, route: &str, replicas: &Replicas) -> Outcome {
        let ((secrets, problems), now) = (self.supply(route)?.read_online(None), Timestamp::now());
        let secrets = or_warn(secrets, problems)?;
        let asked = if self.resign {
            Vec::new()
        } else {
            replicas.route_reports(self.source, route).await?
        };
        let mut reports = Vec::new();
        for (_, report) in asked {
            match report {
                Ok(report) => reports.push(report),
                Err(why) => remark!("Last use is not known in full: {why}"),
            }
        }
        let last_use = |id: &str| {
            reports
                .iter()
                .filter_map(|report| report.secret(id)?.last_matched_at)
                .max()
        };
        if self.json {
            let each = secrets.states(now).map(|(secret, state)| {
                let (id, life) = (&secret.id, secret.life);
                json!({
                    "id": id, "masked": secret.masked(), "state": state, "source": secret.origin.to_string(),
                    "created_at": life.created_at, "expires_at": life.end(), "last_matched_at": last_use(id),
                })
            });
            return output::json(&each.collect::<Vec<_>>());
        }
        if let Some(it) = secrets.subscription.as_ref().filter(|_| secrets.is_empty()) {
            say!(
                "`{route}` fetches its keys from {}; `hookvet status` shows those that the proxy \
                 has.",
                it.publisher.origin
            );
            return Ok(());
        } else if secrets.is_empty() {
            say!(
                "`{route}` has no secrets; add one with `hookvet secret add {route}{}`.",
                if self.resign { " --resign" } else { "" }
            );
            return Ok(());
        }
        let rows = secrets.states(now).map(|(secret, state)| {
            let age = secret.life.created_at.map_or("-".into(), |created| {
                Span::between(created, now).to_string()
            });
            let used = relative(
                last_use(&secret.id),
                if reports.is_empty() {
                    "unknown"
                } else {
                    "not seen"
                },
            );
            [
                secret.id.clone(),
                secret.masked(),
                state.to_string(),
                age,
                relative(secret.life.end(), "-"),
                used,
            ]
        });
        output::table(
            "",
            ["id", "value", "state", "age", "expires", "last use"],
            rows,
        );
        Ok(())
    }

    pub fn log(&self, route: &str, id: Option<&str>) -> Outcome {
        let (settings, own) = self.source.route(route)?;
        if own.has_tenants() && !self.resign {
            return Err(Stop::usage(format!(
                "each tenant of `{route}` has its own audit trail; name one with --tenant"
            )));
        }
        let mut trails = settings.trails(&own.name);
        if self.resign {
            (trails.keyring, trails.store) = (self.supply(route)?.keyring, None);
        }
        let keyring = trails
            .keyring
            .as_ref()
            .or(trails.store.as_ref())
            .ok_or_else(|| {
                Stop::usage(format!(
                    "`{route}` has no keyring, and so no audit trail; the proxy's log has its \
                     changes"
                ))
            })?;
        let name = audit::name(keyring);
        let mut trail = trails
            .read()
            .map_err(|error| Stop::usage(format!("{name} cannot be read: {error}")))?;
        trail
            .events
            .retain(|event| id.is_none_or(|id| event.secret == id));
        if trail.unreadable > 0 {
            remark!(
                "warning: {} in {name} could not be read",
                counted(trail.unreadable, "line", "lines")
            );
        }
        if self.json {
            return output::json(&trail.events);
        }
        let safe = |text: &str| printable(text.as_bytes(), 200);
        let rows = trail.events.iter().map(|event| {
            let reason = safe(event.reason.as_deref().unwrap_or("-"));
            [
                format!("{:.0}", event.time),
                safe(&event.who),
                event.action.to_string(),
                safe(&event.secret),
                reason,
                safe(event.detail.as_deref().unwrap_or("")),
            ]
        });
        output::table(
            "",
            ["time", "who", "action", "secret", "reason", "detail"],
            rows,
        );
        Ok(())
    }
}
