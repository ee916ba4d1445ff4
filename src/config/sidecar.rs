//! The form without a config file. Flags are turned into the config they stand for, so that
//! there is one set of defaults and rules.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use toml_edit::{Array, DocumentMut, InlineTable, Value};

use super::raw::{Mode, RawConfig, RawLimits, RawRoute};
use super::upstream::rejoined;
use crate::input::tenant::PLACEHOLDER;
use crate::input::{Key, Place, Scalar};
use crate::scheme::Catalog;

const ROUTE: &str = "default";
/// The keys above the routes that have a flag.
const TOP_KEYS: [&str; 3] = ["trusted_proxies", "health_path", "proxy_protocol"];
/// The one of `[limits]` that has.
const IDLE_TIMEOUT: &str = "idle_timeout";

const SECRET: &str = "HOOKVET_SECRET";
const SECRET_OLD: &str = "HOOKVET_SECRET_OLD";
pub(super) const APP_SECRET: &str = "HOOKVET_APP_SECRET";
const VERIFY_TOKEN: &str = "HOOKVET_VERIFY_TOKEN";
const KEYS_SECRET: &str = "HOOKVET_KEYS_SECRET";
/// They hold values, and so have no flag.
pub const SECRET_VARIABLES: [&str; 5] = [SECRET, SECRET_OLD, APP_SECRET, VERIFY_TOKEN, KEYS_SECRET];

/// A key of the config that has a flag and a variable of its name.
pub struct PlainKey {
    pub name: String,
    pub help: String,
    pub is_list: bool,
    pub is_switch: bool,
}

/// The flags and variables that stand in for a config file.
#[derive(Clone, Default)]
pub struct Sidecar {
    /// The values of the plain keys that are given, by their names.
    pub plain: BTreeMap<String, Vec<String>>,
    pub secret_files: Vec<PathBuf>,
    pub secret_dir: Option<PathBuf>,
    pub app_secret_file: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
}

impl PlainKey {
    /// Drawn from the config's own definition, so that a new key brings its flag along.
    pub fn all() -> Vec<Self> {
        let mut of_route = Vec::from_iter(RawRoute::DEFINED);
        of_route.sort_by_key(|key| key.name);
        let named = |keys: &'static [Key], name| keys.iter().find(|key| key.name == name);
        let keys = of_route
            .into_iter()
            .chain(
                TOP_KEYS
                    .into_iter()
                    .flat_map(|name| named(RawConfig::DEFINED, name)),
            )
            .chain(named(RawLimits::DEFINED, IDLE_TIMEOUT));
        keys.filter_map(Self::of).collect()
    }

    /// One key's schema at a time: the whole config's would leave a megabyte resident.
    fn of(key: &Key) -> Option<Self> {
        let schema = (key.schema)();
        let is_table = schema["type"] == "object" || schema["anyOf"][0]["type"] == "object";
        (!is_table).then(|| Self {
            name: key.name.to_owned(),
            help: key.comment.trim().to_owned(),
            is_list: schema["anyOf"][1]["type"] == "array",
            is_switch: schema["type"] == "boolean",
        })
    }
}

impl Sidecar {
    /// Whether it says where deliveries go, be that nowhere.
    pub fn has_destination(&self) -> bool {
        self.value("upstream").is_some()
            || self
                .value("mode")
                .is_some_and(|mode| Mode::parse(mode) != Ok(Mode::Forward))
    }

    fn value(&self, key: &str) -> Option<&str> {
        Some(self.plain.get(key)?.first()?)
    }

    /// `None` when there is nowhere for a secret to come from.
    pub(super) fn as_config(&self) -> Option<String> {
        let (mut config, mut route) = (DocumentMut::new(), entry([("path", "/*")]));
        let secrets = self.secrets();
        let scheme = Catalog::default().get(
            self.value("scheme").unwrap_or("standard"),
            &Place::default(),
        );
        let has_keys = self.value("keys_url").is_some()
            || scheme
                .as_ref()
                .is_ok_and(|it| it.publication.url.is_some() || it.publication.value.is_some());
        if let Some(folder) = &self.state_dir {
            config["hold"] = entry([("path", &text(&folder.join("hookvet.db")))]).into();
            let has_tenants = self
                .value("path")
                .is_some_and(|path| path.contains(PLACEHOLDER));
            let keyring = if has_tenants {
                "tenants/{tenant}.toml"
            } else {
                "keyring.toml"
            };
            route.insert("keyring", text(&folder.join(keyring)).into());
            route.insert("hold_unverified", "24h".into());
            if scheme.is_ok_and(|scheme| !scheme.habits.needs_reply) {
                route.insert("hold_undelivered", "72h".into());
            }
        } else if secrets.is_empty() && self.value("keyring").is_none() && !has_keys {
            return None;
        }
        route.insert("secrets", secrets.into());
        let mut app_secrets = Array::from_iter(variable("app", APP_SECRET));
        app_secrets.extend(
            self.app_secret_file
                .iter()
                .map(|path| entry([("file", &text(path))])),
        );
        if !app_secrets.is_empty() {
            let mut resign = entry([("scheme", "same")]);
            resign.insert("secrets", app_secrets.into());
            route.insert("resign", resign.into());
        }
        route.extend(variable("token", VERIFY_TOKEN).map(|token| ("verify_token", token)));
        route.extend(variable("keys", KEYS_SECRET).map(|secret| ("keys_secret", secret)));
        for (key, values) in &self.plain {
            let value: Value = match values.as_slice() {
                pairs if key == "expect" => InlineTable::from_iter(
                    by_name(pairs)
                        .into_iter()
                        .map(|(name, values)| (name, Array::from_iter(values))),
                )
                .into(),
                pieces if key == "upstream" => Array::from_iter(rejoined(pieces)).into(),
                [only] => only.into(),
                several => Array::from_iter(several).into(),
            };
            if TOP_KEYS.contains(&key.as_str()) {
                config[key] = value.into();
            } else if key == IDLE_TIMEOUT {
                config["limits"][key] = value.into();
            } else {
                route.insert(key, value);
            }
        }
        config["routes"][ROUTE] = route.into();
        Some(config.to_string())
    }

    fn secrets(&self) -> Array {
        let mut secrets = Array::from_iter(
            variable("new", SECRET)
                .into_iter()
                .chain(variable("old", SECRET_OLD)),
        );
        for (index, path) in self.secret_files.iter().enumerate() {
            let mut file = entry([("file", &text(path))]);
            // No flag sets an id, so files of one name in different folders are told apart here.
            if self.secret_files[..index]
                .iter()
                .any(|earlier| earlier.file_name() == path.file_name())
            {
                file.insert("id", format!("file-{}", index + 1).into());
            }
            secrets.push(file);
        }
        secrets.extend(
            self.secret_dir
                .iter()
                .map(|path| entry([("dir", &text(path))])),
        );
        secrets
    }
}

/// From `NAME=VALUE` pairs. A name has several values if it is repeated, or followed by bare ones.
pub fn by_name(pairs: &[String]) -> BTreeMap<String, Vec<String>> {
    let (mut named, mut last) = (BTreeMap::<_, Vec<_>>::new(), None);
    for pair in pairs {
        let bare = last.map_or((pair.as_str(), ""), |name| (name, pair.as_str()));
        let (name, value) = pair.split_once('=').unwrap_or(bare);
        named
            .entry(name.trim().into())
            .or_default()
            .push(value.into());
        last = Some(name);
    }
    named
}

fn entry<const N: usize>(keys: [(&str, &str); N]) -> InlineTable {
    InlineTable::from_iter(keys)
}

fn text(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}

/// Compose passes a variable that is not set as an empty one.
pub(super) fn is_set(variable: &str) -> bool {
    std::env::var_os(variable).is_some_and(|value| !value.is_empty())
}

fn variable(id: &str, name: &str) -> Option<InlineTable> {
    is_set(name).then(|| entry([("id", id), ("env", name)]))
}

/// The flag or variable behind a key of the generated config.
pub(super) fn flag_for(key: &str) -> Option<String> {
    Some(match key.rsplit('.').next()? {
        _ if key.contains(".resign") && is_set(APP_SECRET) => APP_SECRET.into(),
        _ if key.contains(".resign") => "--app-secret-file".into(),
        "verify_token" => VERIFY_TOKEN.into(),
        "keys_secret" => KEYS_SECRET.into(),
        _ if key.contains(".expect") => "--expect".into(),
        ROUTE | "secrets" => return None,
        name => format!("--{}", name.replace('_', "-")),
    })
}
