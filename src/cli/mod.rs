//! The commands, one file each.

mod arguments;
mod awaiting;
mod check;
mod deliveries;
mod demo;
mod fitting;
mod held;
mod import;
mod output;
mod replicas;
mod salvage;
pub mod saved_request;
mod schemes;
mod secret;
mod send;
mod serve;
mod sidecar_flags;
mod signals;
mod source;
mod state_dir;
mod status;
mod store;
mod tenants;
mod user;
mod verify;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::{ContextKind, ErrorKind};
use clap::{CommandFactory, Parser, Subcommand};

use crate::input::text;
use arguments::parse;
use output::{Outcome, Stop};
use signals::Signals;
use source::Source;

/// A reverse proxy that verifies webhook signatures and makes rotating their secrets safe.
///
/// Exits 0 for success, 1 for "no" (invalid, unhealthy, refused) and 2 for bad usage or config.
#[derive(Parser)]
#[command(
    name = "hookvet",
    version,
    after_help = "New here? Run `hookvet demo`."
)]
struct Cli<C: Subcommand = Command> {
    /// The config file [default: hookvet.toml]
    #[arg(long, global = true, env = "HOOKVET_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// A sidecar's folder for its keyring and its store; other commands need only this to
    /// work on it
    #[arg(long, global = true, env = "HOOKVET_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// On a route with {tenant} in its path, the one to work on; ROUTE/TENANT says the same
    #[arg(long, global = true, value_name = "NAME")]
    tenant: Option<String>,
    #[command(subcommand)]
    command: C,
}

/// The one command that a proxy needs defined.
#[derive(Subcommand)]
enum OnlyServe {
    Serve(source::Flags),
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy, from a config file or as a sidecar from flags
    #[command(
        after_help = "Examples:\n  hookvet serve --config hookvet.toml\n  hookvet serve --upstream \
             http://127.0.0.1:3000 --scheme stripe --state-dir state"
    )]
    Serve(source::Flags),
    /// Watch the real proxy, a small app and a sender go through a rotation
    #[command(after_help = "Example: hookvet demo --once")]
    Demo(demo::Args),
    /// Load config and secrets as `serve` would, and report every problem
    #[command(after_help = "Example: hookvet check --config hookvet.toml")]
    Check(check::Args),
    /// Manage a route's keyring
    #[command(
        after_help = "Examples:\n  hookvet secret list billing\n  hookvet secret rotate billing < \
             new-secret.txt"
    )]
    Secret(secret::Args),
    /// List or remove a route's tenants; `secret add --tenant` adds one
    #[command(after_help = "Example: hookvet tenants list shop")]
    Tenants(tenants::Args),
    /// Show the health of a running proxy; exit 1 if something needs attention
    #[command(after_help = "Example: hookvet status --from http://127.0.0.1:9464")]
    Status(status::Args),
    /// Send a signed test delivery through the running proxy
    #[command(after_help = "Example: hookvet send billing --body event.json")]
    Send(send::Args),
    /// Judge one request offline, and explain a failure
    #[command(
        after_help = "Example: hookvet verify --scheme github --secret-file secret.txt --request saved.http"
    )]
    Verify(verify::Args),
    /// List the signing schemes, or print one's definition
    #[command(after_help = "Examples:\n  hookvet schemes --search shop\n  hookvet schemes stripe")]
    Schemes(schemes::Args),
    /// Look at, release or drop held deliveries
    #[command(after_help = "Example: hookvet held list --state dead")]
    Held(held::Args),
    /// Find deliveries in the journal, and send them again
    #[command(after_help = "Example: hookvet deliveries list --delivery-id evt_123")]
    Deliveries(deliveries::Args),
    /// Move a store into PostgreSQL
    #[command(after_help = "Example: hookvet store import old/hookvet.toml")]
    Store(import::Args),
    /// Exit 0 if the local proxy is ready
    Health(replicas::Replicas),
    /// Print a completion script for a shell
    Completions {
        /// The shell that the script is for
        shell: clap_complete::Shell,
    },
    /// Print the man page
    Man {
        /// Write a page for every command into this folder instead
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Print the JSON Schema of the config file
    ConfigSchema,
}

pub fn run() -> ExitCode {
    // Even reading the arguments takes a moment in which a signal would kill the proxy.
    let is_serve = std::env::args_os().nth(1).is_some_and(|it| it == "serve");
    let signals = is_serve.then(Signals::listen);
    let outcome = match read_arguments(is_serve) {
        Ok(cli) => dispatch(
            cli.command,
            signals,
            &Source {
                config: cli.config,
                state_dir: cli.state_dir,
                tenant: cli.tenant,
            },
        ),
        Err(error)
            if !error.use_stderr()
                || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand =>
        {
            error.exit()
        }
        Err(error) => Err(usage_error(&error)),
    };
    crate::telemetry::log::flush();
    outcome
        .and_then(|()| output::was_written(false))
        .map_or_else(Stop::report, |()| ExitCode::SUCCESS)
}

/// The other commands' definitions would stay in a proxy's memory, so they are built only for help
/// or an error.
fn read_arguments(is_serve: bool) -> Result<Cli, clap::Error> {
    match is_serve.then(|| parse::<Cli<OnlyServe>>(std::env::args_os())) {
        Some(Ok(Cli {
            config,
            state_dir,
            tenant,
            command: OnlyServe::Serve(flags),
        })) => Ok(Cli {
            config,
            state_dir,
            tenant,
            command: Command::Serve(flags),
        }),
        _ => parse(std::env::args_os()),
    }
}

fn dispatch(command: Command, signals: Option<Outcome<Signals>>, source: &Source) -> Outcome {
    if source.tenant.is_some()
        && matches!(
            command,
            Command::Serve(_) | Command::Check(_) | Command::Store(_)
        )
    {
        return Err(Stop::usage(
            "this command is for all tenants; leave out --tenant",
        ));
    }
    match &command {
        Command::Check(args) if args.flags.sidecar.sidecar.has_destination() => {}
        Command::Check(_)
        | Command::Secret(_)
        | Command::Tenants(_)
        | Command::Status(_)
        | Command::Send(_)
        | Command::Verify(_)
        | Command::Held(_)
        | Command::Deliveries(_)
        | Command::Health(_) => source.join_sidecar().map_err(with_rescue)?,
        _ => {}
    }
    match command {
        Command::Serve(flags) => {
            serve::run(&flags, source, signals.unwrap_or_else(Signals::listen)?)
        }
        Command::Demo(args) => block_on(demo::run(args)),
        Command::Check(args) => check::run(&args, source),
        Command::Secret(args) => block_on(secret::run(args, source)),
        Command::Tenants(args) => block_on(tenants::run(args, source)),
        Command::Status(args) => block_on(status::run(args, source)),
        Command::Send(args) => block_on(send::run(args, source)),
        Command::Verify(args) => verify::run(&args, source),
        Command::Schemes(args) => schemes::run(&args, source),
        Command::Held(args) => held::run(&args, source),
        Command::Deliveries(args) => block_on(deliveries::run(args, source)),
        Command::Store(args) => import::run(args, source),
        Command::Health(replicas) => block_on(replicas.check_ready(source)),
        Command::Completions { shell } => output::rendered(|to| {
            clap_complete::generate(shell, &mut <Cli>::command(), "hookvet", to);
            Ok(())
        }),
        Command::Man { out: None } => {
            output::rendered(|to| clap_mangen::Man::new(<Cli>::command()).render(to))
        }
        Command::Man { out: Some(folder) } => std::fs::create_dir_all(&folder)
            .and_then(|()| {
                clap_mangen::generate_to(<Cli>::command().disable_help_subcommand(true), &folder)
            })
            .map_err(|error| {
                Stop::usage(format!("{} cannot be written: {error}", folder.display()))
            }),
        Command::ConfigSchema => output::json(&crate::config::json_schema()),
    }
}

/// A new secret may be waiting on standard input.
fn with_rescue((Stop::No(why) | Stop::Usage(why)): Stop) -> Stop {
    Stop::Usage([why, secret::rescue_unread_input(&given_arguments())].join("\n"))
}

fn given_arguments() -> Vec<String> {
    std::env::args_os()
        .skip(1)
        .map(|it| it.to_string_lossy().into_owned())
        .collect()
}

/// clap repeats what it could not place, and that may be a secret.
fn usage_error(error: &clap::Error) -> Stop {
    let arguments = given_arguments();
    let stray = error
        .get(ContextKind::InvalidArg)
        .filter(|_| error.kind() == ErrorKind::UnknownArgument)
        .map(ToString::to_string);
    let pasted = arguments
        .iter()
        .filter(|it| text::looks_secret(it) || stray.as_ref() == Some(it) && !it.starts_with('-'));
    let text = pasted.fold(error.to_string(), |text, secret| {
        text.replace(&format!("'{secret}'"), text::HIDDEN)
    });
    Stop::Usage(
        [
            text.trim_end().trim_start_matches("error: "),
            &secret::rescue_unread_input(&arguments),
        ]
        .join("\n"),
    )
}

fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    serve::runtime(1)?.block_on(command)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_documented(command: &clap::Command, path: &str, page: &str) {
        assert!(page.contains(path), "docs/commands.md lacks `{path}`");
        // The manual gives the rule for these, and has each key.
        let keys = crate::config::PlainKey::all();
        let is_key = |argument: &clap::Arg| {
            argument.get_env().is_some() && keys.iter().any(|key| *argument.get_id() == key.name)
        };
        for argument in command.get_arguments().filter(|it| !is_key(it)) {
            for name in argument
                .get_long()
                .map(|long| format!("--{long}"))
                .into_iter()
                .chain(argument.get_env().map(|it| it.display().to_string()))
            {
                assert!(
                    page.contains(&name),
                    "docs/commands.md lacks {name} of `{path}`"
                );
            }
        }
        command.get_subcommands().for_each(|sub| {
            check_documented(sub, format!("{path} {}", sub.get_name()).trim(), page)
        });
    }

    /// Returns how many examples it has, with those of its subcommands.
    fn check_help(command: &clap::Command) -> usize {
        for argument in command.get_arguments() {
            assert!(argument.get_help().is_some(), "{argument:?} of {command}");
        }
        let text = command
            .get_after_help()
            .map(ToString::to_string)
            .unwrap_or_default();
        let lines = text
            .lines()
            .map(|it| it.trim_start_matches("Example:").trim());
        let examples: Vec<_> = lines.filter(|it| it.starts_with("hookvet ")).collect();
        for example in &examples {
            let words = example.split(' ').take_while(|word| *word != "<");
            assert!(<Cli>::try_parse_from(words).is_ok(), "{example}");
        }
        examples.len() + command.get_subcommands().map(check_help).sum::<usize>()
    }

    #[test]
    fn every_argument_has_help_and_every_main_command_an_example_that_parses() {
        let self_evident = ["health", "completions", "man", "config-schema"];
        check_help(&<Cli>::command());
        for command in <Cli>::command().get_subcommands() {
            assert!(
                check_help(command) > 0 || self_evident.contains(&command.get_name()),
                "{command}"
            );
        }
    }

    #[test]
    fn every_command_flag_and_variable_is_in_the_manual() {
        <Cli>::command().debug_assert();
        check_documented(
            &<Cli>::command(),
            "",
            include_str!("../../docs/commands.md"),
        );
    }
}
