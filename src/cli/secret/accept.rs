//! `hookvet secret accept`

use std::io::IsTerminal;

use jiff::Timestamp;
use serde_json::json;

use super::context::Context;
use crate::cli::output::{self, Outcome, Stop, remark, say};
use crate::input::Span;
use crate::secret::{Change, NewSecret, Offer, Offers};

#[derive(clap::Args)]
pub struct Args {
    /// Needed where there are several
    route: Option<String>,
    /// Accept the offer with this id, without asking
    #[arg(long, value_name = "ID")]
    offer: Option<String>,
    /// Accept the only offer, without asking
    #[arg(long, conflicts_with = "offer")]
    yes: bool,
}

impl Context<'_> {
    pub async fn accept(&self, args: Args) -> Outcome {
        let route = self.source.route_name(args.route)?;
        let supply = self.supply(&route)?;
        if !supply.scheme.handshakes.offers_secret() {
            return Err(Stop::usage(format!(
                "no secret is kept from this sender's handshakes, since it gives you the secret \
                 itself; use `hookvet secret add {route}`"
            )));
        }
        let no_keyring = || {
            Stop::usage(format!(
                "`{route}` has no `keyring` to keep a secret in; add one, and have the sender \
                 send it again"
            ))
        };
        let offers = Offers::beside(supply.keyring.as_ref().ok_or_else(no_keyring)?);
        let all = offers.list().map_err(Stop::usage)?;
        let chosen = match (&args.offer, &all[..]) {
            (_, []) => {
                return Err(Stop::no(
                    "no handshake has brought a secret in the last 24 hours; have the sender \
                     send it",
                ));
            }
            (Some(id), _) => all.iter().find(|it| it.id() == *id),
            (None, [only]) if args.yes => Some(only),
            (None, _) => None,
        };
        let chosen = match chosen {
            Some(offer) => offer,
            None => self.ask(&all, &supply.scheme.title)?,
        };
        let new = NewSecret {
            id: None,
            incoming: chosen.text().into(),
            encoding: None,
            kid: None,
            not_before: None,
            expires_at: None,
            force: false,
        };
        let mut changed = supply.edit(&Change::Add(new), &self.actor)?;
        changed.notes.extend(
            offers
                .clear()
                .err()
                .map(|error| format!("The offers could not be deleted: {error}")),
        );
        self.announce(&route, &supply, changed, Some(&chosen.text()))
            .await
    }

    /// Shows them all, since only the sender can tell which is its own.
    fn ask<'a>(&self, all: &'a [Offer], sender: &str) -> Outcome<&'a Offer> {
        if self.json {
            let each = all.iter().map(|it| json!({ "offer": it.id(), "time": it.time, "peer": it.peer, "secret": it.text().expose() }));
            output::json(&each.collect::<Vec<_>>())?;
        } else {
            let row = |it: &Offer| {
                [
                    it.id(),
                    Span::relative(it.time, Timestamp::now()),
                    it.peer.to_string(),
                    it.text().expose().into(),
                ]
            };
            output::table("", ["offer", "came", "from", "secret"], all.iter().map(row));
            say!("Anyone can send one. Enter it at {sender}, which takes only its own.");
        }
        if let ([only], false, true) = (all, self.json, std::io::stdin().is_terminal()) {
            remark!("Did {sender} take it? [y/N]");
            let mut answer = String::new();
            std::io::stdin()
                .read_line(&mut answer)
                .map_err(Stop::usage)?;
            if ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
                return Ok(only);
            }
        }
        Err(Stop::no(
            "nothing was accepted; name the right one with --offer, or the only one with --yes",
        ))
    }
}
