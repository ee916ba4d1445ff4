//! Has a certificate ordered when one is due, by one replica at a time.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jiff::Timestamp;
use rustls::ClientConfig;
use tokio::time::{sleep, timeout};

use super::Proxy;
use crate::config::Reloader;
use crate::config::acme::{Account, AcmeSettings, Entry, Failure, Issued, Order, Record, Standing};
use crate::input::Span;
use crate::input::text::printable;
use crate::net::acme::{Customer, Setback};
use crate::scheme::random_bytes;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// How long an order is left to a replica that has stopped saying that it is at it.
const LEASE: Span = Span::seconds(15);
/// The time for a challenge to reach every replica.
const SPREADING: Duration = Duration::from_secs(2);
const ORDER_TIMEOUT: Duration = Duration::from_secs(180);
const WRITE_AGAIN: Duration = Duration::from_secs(2);

/// One replica's turn at ordering.
struct Turn<'a> {
    proxy: &'a Proxy,
    reloader: &'a Reloader,
    settings: Arc<AcmeSettings>,
    id: u64,
}

pub(super) async fn keep_renewing(proxy: Arc<Proxy>, reloader: Reloader) {
    let mut before: Option<Arc<AcmeSettings>> = None;
    loop {
        let snapshot = proxy.routes.load().snapshot.clone();
        if let Some(standing) = &snapshot.acme {
            let settings = standing.settings.clone();
            let has_changed = before
                .replace(settings.clone())
                .is_none_or(|it| !it.asks_as(&settings));
            let is_urged = proxy.may_order_again.swap(false, Relaxed) || has_changed;
            let Standing {
                renew_at,
                ordering_until,
                failure,
                ..
            } = standing;
            if is_due(
                &settings,
                *renew_at,
                *ordering_until,
                failure.as_ref(),
                is_urged,
            ) {
                let id = u64::from_ne_bytes(random_bytes());
                let turn = Turn {
                    proxy: &proxy,
                    reloader: &reloader,
                    settings,
                    id,
                };
                turn.take(standing.client.clone(), is_urged).await;
            } else {
                proxy.process.renewal_obstacle.lock().take();
            }
        } else {
            before = None;
        }
        drop(snapshot);
        sleep(LOOK_EVERY).await;
    }
}

/// `is_urged` ends the pause after a failure. Outside a fleet it also ends an order under way, which
/// can then only be that of an earlier run.
fn is_due(
    settings: &AcmeSettings,
    renew_at: Option<Timestamp>,
    ordering_until: Option<Timestamp>,
    failure: Option<&Failure>,
    is_urged: bool,
) -> bool {
    let ordering_until = ordering_until.filter(|_| !is_urged || settings.home.file().is_none());
    let retry_at = failure.filter(|_| !is_urged).map(|it| it.retry_at);
    let waits = [renew_at, ordering_until, retry_at];
    waits
        .into_iter()
        .flatten()
        .all(|time| time <= Timestamp::now())
}

impl Turn<'_> {
    async fn take(&self, tls: Option<Arc<ClientConfig>>, is_urged: bool) {
        let (id, settings) = (self.id, self.settings.clone());
        let begin = move |entry: &mut Entry| {
            let ordering_until = entry.order.as_ref().map(|it| it.until);
            is_due(
                &settings,
                entry.renew_at(),
                ordering_until,
                entry.failure.as_ref(),
                is_urged,
            )
            .then(|| {
                entry.order = Some(Order {
                    by: id,
                    until: LEASE.after(Timestamp::now()),
                    challenges: <_>::default(),
                });
                entry.account.clone()
            })
        };
        let account = match self.write(begin).await {
            Ok(Some(account)) => account,
            Ok(None) => return,
            Err(_reported) => return sleep(WRITE_AGAIN).await,
        };
        let domains = self.settings.domains.join(" ");
        tracing::info!(domains, "ordering a certificate");
        let ended = tokio::select! {
            ended = timeout(ORDER_TIMEOUT, self.order(tls, account)) => {
                ended.unwrap_or_else(|_elapsed| Err(Setback::Refused("it has not finished the order in 3 minutes".into())))
            }
            never = self.keep_lease() => never,
        };
        let ended = Arc::new(ended);
        // A certificate that cannot be written down yet is worth keeping: there are only so many.
        loop {
            let ended = ended.clone();
            match self
                .write(move |entry| Some(conclude(entry, id, &ended)))
                .await
            {
                Ok(Some(Some(failure))) => {
                    break tracing::error!(domains, "no certificate could be had: {failure}");
                }
                Ok(_) => break tracing::info!(domains, "a certificate has been issued"),
                Err(_reported) => sleep(WRITE_AGAIN).await,
            }
        }
    }

    async fn order(
        &self,
        tls: Option<Arc<ClientConfig>>,
        known: Option<Account>,
    ) -> Result<Issued, Setback> {
        let unwritten = |error: io::Error| {
            Setback::Unreachable(format!("the order cannot be written down: {error}"))
        };
        let (customer, account) = Customer::sign_in(&self.settings, tls, known).await?;
        let keep = move |entry: &mut Entry| Some(entry.account.replace(account.clone()));
        self.write(keep).await.map_err(unwritten)?;
        let placed = customer.place_order(&self.settings.domains).await?;
        if !placed.challenges.is_empty() {
            let challenges = placed.challenges.clone();
            let shown = self
                .amend(move |order| order.challenges = challenges.clone())
                .await;
            let taken_over =
                || Setback::Unreachable("another replica has taken the order over".into());
            shown.map_err(unwritten)?.ok_or_else(taken_over)?;
            sleep(SPREADING).await;
        }
        let issued = placed.collect().await?;
        let unfit = |cause| Setback::Refused(format!("its certificate cannot be served: {cause}"));
        let certificate = issued.certificate(None).map_err(unfit)?;
        // Or it would be ordered again at once, and for ever.
        if certificate.renew_at() <= Timestamp::now() {
            return Err(unfit(
                "by this machine's clock, most of its life is over".into(),
            ));
        }
        Ok(issued)
    }

    async fn keep_lease(&self) -> Result<Issued, Setback> {
        loop {
            sleep(LEASE.0 / 3).await;
            let prolong = |order: &mut Order| order.until = LEASE.after(Timestamp::now());
            // A failure has been reported, and the order may yet succeed.
            drop(self.amend(prolong).await);
        }
    }

    /// `Ok(None)` if the order is no longer this turn's.
    async fn amend(
        &self,
        mut change: impl FnMut(&mut Order) + Send + 'static,
    ) -> io::Result<Option<()>> {
        let id = self.id;
        self.write(move |entry| {
            entry
                .order
                .as_mut()
                .filter(|it| it.by == id)
                .map(&mut change)
        })
        .await
    }

    /// The change is live on this replica when it returns. A failure has been reported.
    async fn write<T: Send + 'static>(
        &self,
        change: impl FnMut(&mut Entry) -> Option<T> + Send + 'static,
    ) -> io::Result<Option<T>> {
        let settings = self.settings.clone();
        let written =
            tokio::task::spawn_blocking(move || Record::change(&settings, change)).await?;
        let home = &self.settings.home;
        let remedy = home.file().map_or(
            "see to the store",
            |_| "name a folder that can be in `tls.acme.cache`",
        );
        let obstacle = written
            .as_ref()
            .err()
            .map(|error| format!("{home} cannot be written: {error}; {remedy}"));
        let known = std::mem::replace(
            &mut *self.proxy.process.renewal_obstacle.lock(),
            obstacle.clone(),
        );
        if let Some(obstacle) = obstacle.filter(|it| known.as_ref() != Some(it)) {
            tracing::error!("no certificate can be had: {obstacle}");
        }
        self.reloader.take_in().await;
        written
    }
}

/// Returns the failure, if the order has ended in one.
fn conclude(entry: &mut Entry, id: u64, ended: &Result<Issued, Setback>) -> Option<Failure> {
    let is_taken_over = entry.order.take_if(|order| order.by == id).is_none();
    entry.failure = match ended {
        // Whoever has the order now says how it ends.
        Err(setback) if is_taken_over => return Some(failure(setback, None)),
        Ok(issued) => {
            entry.issued = Some(issued.clone());
            None
        }
        Err(setback) => {
            entry
                .account
                .take_if(|_| matches!(setback, Setback::UnknownAccount));
            Some(failure(setback, entry.failure.as_ref()))
        }
    };
    entry.failure.clone()
}

fn failure(setback: &Setback, before: Option<&Failure>) -> Failure {
    let shown = |text: &str| printable(text.as_bytes(), 400);
    let cause = match setback {
        Setback::Unreachable(cause) => format!(
            "the directory gives no proper answer ({}); check `directory` and `directory_ca`",
            shown(cause)
        ),
        Setback::UnknownAccount => {
            "the directory does not know the account, so a new one is made".into()
        }
        Setback::Unproven(cause) => format!(
            "the authority could not see that a domain is ours ({}); have port 443 of each of \
             `domains` lead here, with nothing in front that ends TLS",
            shown(cause)
        ),
        Setback::Refused(cause) => format!(
            "the authority refuses ({}); check `domains` and `contact`",
            shown(cause)
        ),
    };
    let is_refusal = matches!(setback, Setback::Unproven(_) | Setback::Refused(_));
    // A new account is likely to mend it, however long the directory was away before.
    let is_fresh_start =
        |it: &Failure| matches!(setback, Setback::UnknownAccount) && it.cause != cause;
    let earlier = before
        .filter(|it| it.is_refusal == is_refusal && !is_fresh_start(it))
        .map_or(0, |it| it.count);
    Failure {
        cause,
        count: earlier.saturating_add(1),
        is_refusal,
        retry_at: pause(is_refusal, earlier).after(Timestamp::now()),
    }
}

/// Let's Encrypt allows five failed validations of a name in an hour.
fn pause(is_refusal: bool, earlier_failures: u32) -> Span {
    let (first, longest) = if is_refusal {
        (120, 4 * 3600)
    } else {
        (2, 600)
    };
    Span::seconds((first << earlier_failures.min(16)).min(longest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_hour_has_more_than_five_refused_orders() {
        let five_pauses: Duration = (0..5).map(|earlier| pause(true, earlier).0).sum();
        assert!(five_pauses > Duration::from_secs(3600));
        assert_eq!(
            [true, false].map(|it| pause(it, u32::MAX).0.as_secs()),
            [4 * 3600, 600]
        );
    }
}
