//! `hookvet secret add` and `rotate`: where the new secret comes from, and that it is never lost.

use std::io::IsTerminal;
use std::time::Duration;

use jiff::Timestamp;
use zeroize::Zeroizing;

use super::context::Context;
use crate::cli::arguments::scalar;
use crate::cli::output::{Outcome, Stop};
use crate::cli::replicas::Replicas;
use crate::input::{Name, text};
use crate::scheme::KeyEncoding;
use crate::secret::{Change, Incoming, NO_SECRET, NewSecret, Rotation, Supply, keep_reply};
use crate::telemetry::Evidence;

#[derive(clap::Args)]
pub struct Args {
    /// Needed where there are several, and with a config file before an ID
    route: Option<String>,
    /// The new secret's name, never its value [default: the sender's version, or today's date]
    id: Option<String>,
    /// Make a random secret and show it once
    #[arg(long)]
    generate: bool,
    /// How its text becomes the key: text, base64, hex, text-after-prefix or sha1 [default: the scheme's]
    #[arg(long, value_parser = scalar::<KeyEncoding>)]
    encoding: Option<KeyEncoding>,
    /// The key id that the sender uses for it [default: its id]
    #[arg(long)]
    kid: Option<String>,
    /// Do not accept it before this time
    #[arg(long, value_name = "TIME", value_parser = scalar::<Timestamp>)]
    not_before: Option<Timestamp>,
    /// Do not accept it from this time on
    #[arg(long, value_name = "TIME", value_parser = scalar::<Timestamp>)]
    expires_at: Option<Timestamp>,
    /// Take it even if it does not look like a signing secret
    #[arg(long)]
    force: bool,
}

impl Context<'_> {
    /// With a `rotation`, and the proxies to ask which secrets are in use.
    pub async fn add(&self, args: Args, rotation: Option<(Rotation, &Replicas)>) -> Outcome {
        let prepared = self
            .source
            .route_and_id(args.route.clone(), args.id.clone());
        let prepared = prepared.and_then(|(route, id)| {
            let id = id
                .as_deref()
                .map(scalar::<Name>)
                .transpose()
                .map_err(|fault| {
                    Stop::usage(format!(
                        "ID: {fault}. The secret itself goes on standard input"
                    ))
                })?;
            let supply = if rotation.is_some() {
                (self.supply(&route)?, None)
            } else {
                self.supply_to_add_to(&route, args.force)?
            };
            Ok((id, supply, route))
        });
        let is_piped = !args.generate && !std::io::stdin().is_terminal();
        let (id, (supply, new_path), route) = match prepared {
            Err(Stop::Usage(message)) if is_piped => {
                return Err(Stop::Usage(format!("{message}\n{}", rescue_input())));
            }
            prepared => prepared?,
        };
        let (secrets, unreadable) = supply.read();
        // `--replaces` can be said afterwards, of a secret that is stored already.
        let names_predecessor = rotation
            .as_ref()
            .is_some_and(|(rotation, _)| rotation.replaces.is_some());
        let stored = id
            .as_ref()
            .and_then(|id| secrets.by_id(&id.0))
            .filter(|_| names_predecessor);
        let stored = stored.map(|secret| Incoming::from(secret.text.clone()));
        let incoming = if args.generate {
            Incoming::generate(&supply.scheme)?
        } else if is_piped {
            read_input(stored, Some(&supply))?
        } else if let Some(stored) = stored {
            stored
        } else {
            let typed = rpassword::prompt_password(format!("New secret for {route} (hidden): "));
            Incoming::read(
                &Zeroizing::new(typed.map_err(Stop::usage)?),
                Some(&supply.scheme),
            )
            .map_err(Stop::no)?
        };
        let Args {
            encoding,
            kid,
            not_before,
            expires_at,
            force,
            ..
        } = args;
        let new = NewSecret {
            id,
            incoming: incoming.clone(),
            encoding,
            kid,
            not_before,
            expires_at,
            force,
        };
        let change = match rotation {
            None => Change::Add(new),
            Some((mut rotation, replicas)) => {
                if !names_predecessor && secrets.replaceable(&[], Timestamp::now()).len() > 1 {
                    let replicas = &self.reports(&route, replicas).await;
                    rotation.superseded = Evidence {
                        secrets: &secrets,
                        unreadable: &unreadable,
                        replicas,
                    }
                    .superseded();
                }
                Change::Rotate(new, rotation)
            }
        };
        let changed = supply.edit(&change, &self.actor);
        let mut changed = changed.map_err(|error| {
            if args.generate {
                error
            } else {
                incoming.rescued_from(error, supply.keyring_file())
            }
        })?;
        changed
            .notes
            .extend(new_path.map(|path| format!("That is a new tenant, at {path}.")));
        self.announce(
            &route,
            &supply,
            changed,
            args.generate.then_some(&incoming.text),
        )
        .await
    }
}

fn read_input(if_empty: Option<Incoming>, supply: Option<&Supply>) -> Outcome<Incoming> {
    let bytes = text::read_all(std::io::stdin())
        .map_err(|error| Stop::usage(format!("standard input cannot be read: {error}")))?;
    let text =
        text::decode(&bytes).map_err(|fault| Stop::no(format!("standard input: {fault}")))?;
    match if_empty {
        Some(stored) if text.trim().is_empty() => Ok(stored),
        _ => Incoming::read(&text, supply.map(|it| &*it.scheme)).map_err(|fault| {
            // The secret may be in it under a name that is not known.
            let kept = supply
                .filter(|_| fault == NO_SECRET && text.len() > 32)
                .map(|it| keep_reply(&text, it.keyring_file()));
            Stop::no(format!(
                "{fault}. Nothing was changed.{}",
                kept.unwrap_or_default()
            ))
        }),
    }
}

/// The sender has rotated by now, whatever was wrong with the command line.
fn rescue_input() -> String {
    let (send, input) = std::sync::mpsc::channel();
    std::thread::spawn(move || send.send(read_input(None, None).ok()));
    input
        .recv_timeout(Duration::from_secs(5))
        .ok()
        .flatten()
        .map(|incoming| incoming.rescue(None))
        .unwrap_or_default()
}

/// For a command line that could not even be parsed.
pub fn rescue_unread_input(arguments: &[String]) -> String {
    let has = |word: &str| arguments.iter().any(|argument| argument == word);
    let was_to_read = has("secret") && (has("rotate") || has("add")) && !has("--generate");
    if was_to_read && !std::io::stdin().is_terminal() {
        rescue_input()
    } else {
        String::new()
    }
}
