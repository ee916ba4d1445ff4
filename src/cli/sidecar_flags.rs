//! The flags and variables of the form without a config file.

use std::path::PathBuf;
use std::sync::LazyLock;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::config::{PlainKey, Sidecar};

const HEADING: &str = "Without a config file (secret values go in HOOKVET_SECRET, \
                       HOOKVET_SECRET_OLD, HOOKVET_APP_SECRET, HOOKVET_VERIFY_TOKEN and HOOKVET_KEYS_SECRET)";
/// Their variables are an error beside a config file. Any other may be there for a purpose of the
/// operator's own, from before it had a meaning here.
const EXCLUSIVE: [&str; 7] = [
    "upstream",
    "scheme",
    "secret_file",
    "secret_dir",
    "public_url",
    "tolerance",
    "trusted_proxies",
];

/// What the command line and the environment say of a sidecar.
#[derive(Default)]
pub struct SidecarFlags {
    pub sidecar: Sidecar,
    /// Whether any of them rules out a config file.
    pub is_meant: bool,
    /// Each that is given, as the variable that would give it.
    pub variables: Vec<(String, String)>,
}

/// The keys of the config, and the settings that only a sidecar has. Drawing them from the schema
/// is costly, and every command asks several times.
static KEYS: LazyLock<Vec<PlainKey>> = LazyLock::new(|| {
    let own = [
        (
            "secret_file",
            "A file that holds a secret; repeat it for several, newest first",
            true,
        ),
        (
            "expect",
            "What a signed claim or field must be, as NAME=VALUE; repeat it for several",
            true,
        ),
        ("secret_dir", "A folder with one secret a file", false),
        (
            "app_secret_file",
            "A file with the app's own secret, which then signs what is forwarded",
            false,
        ),
    ];
    let own = own.map(|(name, help, is_list)| PlainKey {
        name: name.into(),
        help: help.into(),
        is_list,
        is_switch: false,
    });
    PlainKey::all().into_iter().chain(own).collect()
});

fn variable(key: &PlainKey) -> String {
    format!("HOOKVET_{}", key.name.to_uppercase())
}

impl SidecarFlags {
    pub fn all_variables() -> impl Iterator<Item = String> {
        KEYS.iter().map(variable)
    }
}

impl clap::Args for SidecarFlags {
    fn augment_args(command: Command) -> Command {
        command.args(KEYS.iter().map(|key| {
            let flag = Arg::new(&key.name)
                .long(key.name.replace('_', "-"))
                .env(variable(key));
            let flag = flag
                .value_name("VALUE")
                .help(&key.help)
                .help_heading(HEADING);
            if key.is_list {
                flag.action(ArgAction::Append).value_delimiter(',')
            } else if key.is_switch {
                flag.num_args(0..=1).default_missing_value("true")
            } else {
                flag
            }
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for SidecarFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self::default();
        for key in KEYS.iter() {
            let given = matches.get_many::<String>(&key.name).into_iter().flatten();
            let values: Vec<_> = given
                .map(|it| it.trim().to_owned())
                .filter(|it| !it.is_empty())
                .collect();
            let Some(first) = values.first() else {
                continue;
            };
            flags.is_meant |= EXCLUSIVE.contains(&key.name.as_str())
                || matches.value_source(&key.name) == Some(ValueSource::CommandLine);
            flags.variables.push((variable(key), values.join(",")));
            let sidecar = &mut flags.sidecar;
            match key.name.as_str() {
                "secret_file" => sidecar.secret_files = values.iter().map(PathBuf::from).collect(),
                "secret_dir" => sidecar.secret_dir = Some(first.into()),
                "app_secret_file" => sidecar.app_secret_file = Some(first.into()),
                _ => drop(sidecar.plain.insert(key.name.clone(), values)),
            }
        }
        Ok(flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
