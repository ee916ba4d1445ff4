//! `hookvet demo`: the story, each step of which is checked against what really happened.

mod app;
mod stage;

use std::time::Duration;

use jiff::Timestamp;

use super::output::{Outcome, Stop, say, shell_quoted};
use super::signals::Signals;
use crate::input::Span;
use crate::secret::{Change, Incoming};
use crate::telemetry::{Need, RouteReport};
use stage::{BILLING, INVOICES, Ports, SHOP, Stage};

#[derive(clap::Args)]
pub struct Args {
    /// Exit after the story, with 1 if any step went otherwise
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    ports: Ports,
}

pub async fn run(args: Args) -> Outcome {
    let mut signals = Signals::listen()?;
    // Its scratch folder is to be removed.
    signals.stop_in_order();
    let stage = Stage::set(&args.ports).await?;
    say!(
        "hookvet is on http://{}, in front of a small app.",
        stage.server.public.address
    );
    let story = async {
        verification(&stage).await?;
        rotation(&stage).await?;
        cut_over(&stage).await?;
        unchanged_app(&stage).await?;
        metrics(&stage).await?;
        if args.once {
            return Ok(());
        }
        stage.forget_failures();
        invite(&stage);
        stage.trickle().await
    };
    tokio::select! {
        told = story => told,
        _ = signals.until_stop(&stage.server) => Ok(()),
    }
}

fn step(what: &str, saw: &str, expected: &str) -> Outcome {
    say!("  {what:<44}{saw}");
    if saw == expected {
        Ok(())
    } else {
        Err(Stop::no(format!("that should have been: {expected}")))
    }
}

async fn verification(stage: &Stage) -> Outcome {
    say!("\n1. Only valid deliveries reach the app");
    let (now, stranger) = (Timestamp::now(), stage.unknown_secret(BILLING)?.1);
    let old = stage.secret(BILLING, "old")?;
    step(
        "signed with the secret `old`",
        &stage.deliver(BILLING, &old, now).await?,
        "200, the app got it (secret old)",
    )?;
    step(
        "forged",
        &stage.deliver(BILLING, &stranger, now).await?,
        "401, stopped: mismatch",
    )?;
    let earlier = now - Duration::from_secs(3600);
    step(
        "authentic, but an hour old",
        &stage.deliver(BILLING, &old, earlier).await?,
        "401, stopped: stale_timestamp",
    )
}

async fn rotation(stage: &Stage) -> Outcome {
    say!("\n2. A rotation, with no restart");
    say!("  $ hookvet secret rotate billing new");
    stage
        .rotate(BILLING, "new", stage.unknown_secret(BILLING)?.0, None)
        .await?;
    let (old, new) = (stage.secret(BILLING, "old")?, stage.secret(BILLING, "new")?);
    let need = async || {
        RouteReport::new(
            &stage.telemetry(BILLING),
            &stage.server.proxy.gauges().await,
        )
        .secret("old")
        .map(|it| it.need)
    };
    let verdict = |need| {
        if need == Some(Need::Unneeded) {
            "yes"
        } else {
            "no, it is still needed"
        }
    };
    step(
        "the sender still uses `old`",
        &stage.deliver(BILLING, &old, Timestamp::now()).await?,
        "200, the app got it (secret old)",
    )?;
    step(
        "safe to retire `old`?",
        verdict(need().await),
        "no, it is still needed",
    )?;
    step(
        "the sender moves to `new`",
        &stage.deliver(BILLING, &new, Timestamp::now()).await?,
        "200, the app got it (secret new)",
    )?;
    stage::wait_for(async || need().await == Some(Need::Unneeded)).await;
    step(
        "and after a quiet period (2 s here)?",
        verdict(need().await),
        "yes",
    )?;
    say!("  $ hookvet secret retire billing old --after 0");
    stage
        .change(
            BILLING,
            Change::Retire {
                id: "old".into(),
                after: Span::seconds(0),
                weighed: Some(stage.telemetry(BILLING).route.verifier.secrets.clone()),
            },
        )
        .await?;
    step(
        "a straggler signed with `old`",
        &stage.deliver(BILLING, &old, Timestamp::now()).await?,
        "401, stopped: retired_secret",
    )
}

async fn cut_over(stage: &Stage) -> Outcome {
    say!("\n3. A sender that cuts over at once loses nothing");
    let (text, secret): (Incoming, _) = stage.unknown_secret(INVOICES)?;
    let before = stage.received();
    step(
        "signed with a secret that we lack",
        &stage.deliver(INVOICES, &secret, Timestamp::now()).await?,
        "401, stopped: mismatch",
    )?;
    let held = async || {
        stage
            .server
            .proxy
            .gauges()
            .await
            .stock
            .held
            .as_ref()
            .and_then(|held| held.get(INVOICES))
            .map_or(0, |figures| figures.total())
    };
    stage::wait_for(async || held().await > 0).await;
    step(
        "kept on disk",
        &format!("{} delivery", held().await),
        "1 delivery",
    )?;
    say!("  $ hookvet secret rotate invoices new --overlap 0");
    stage
        .rotate(INVOICES, "new", text, Some(Span::seconds(0)))
        .await?;
    stage::wait_for(async || held().await == 0).await;
    step(
        "it verifies now",
        &stage
            .received_since(before)
            .unwrap_or("nothing arrived".into()),
        "the app got it (secret new)",
    )
}

async fn unchanged_app(stage: &Stage) -> Outcome {
    say!("\n4. An app that checks signatures itself keeps its one secret");
    let old = stage.secret(SHOP, "old")?;
    step(
        "signed with the secret that both have",
        &stage.deliver(SHOP, &old, Timestamp::now()).await?,
        "200, the app got it (secret old)",
    )?;
    say!("  $ hookvet secret rotate shop new --overlap 0");
    let (text, new) = stage.unknown_secret(SHOP)?;
    stage
        .rotate(SHOP, "new", text, Some(Span::seconds(0)))
        .await?;
    step(
        "the new secret, straight to the app",
        &stage.bypass(SHOP, &new).await?.to_string(),
        "400",
    )?;
    step(
        "through hookvet, which signs it anew",
        &stage.deliver(SHOP, &new, Timestamp::now()).await?,
        "200, the app got it (secret new)",
    )
}

async fn metrics(stage: &Stage) -> Outcome {
    say!(
        "\n5. What Prometheus sees at http://{}/metrics",
        stage.monitor.address
    );
    let names = [
        "hookvet_verification_failures_total{",
        "hookvet_secret_matches_total{",
        "hookvet_held_released_total{",
    ];
    let page = stage.metrics().await?;
    let shown = page
        .lines()
        .filter(|line| names.iter().any(|name| line.starts_with(name)) && !line.ends_with(" 0"));
    shown.for_each(|line| say!("  {line}"));
    Ok(())
}

fn invite(stage: &Stage) {
    let program = std::env::args().next().unwrap_or("hookvet".into());
    let (program, config) = (
        shell_quoted(&program),
        shell_quoted(&stage.config().to_string_lossy()),
    );
    say!("\nStill serving, with a trickle of traffic. Ctrl-C stops it.\n");
    say!("  Dashboard  http://{}/", stage.admin.address);
    say!("  Token      {}", stage.token);
    say!("  Try        {program} send billing --config {config}");
    say!("             {program} status --config {config}");
    say!("\nRotate in the dashboard, and the sender here follows within a minute.");
}
