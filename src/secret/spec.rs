//! The one shape that a secret has in a config and in a keyring.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::HeaderName;
use wildmatch::WildMatch;

use super::raw::{RawHeader, RawSecret};
use super::remote::{Command, Remote, Target};
use super::{Lifetime, SecretText};
use crate::input::{Name, Place, Problems, Scalar, Span, text};
use crate::scheme::KeyEncoding;

const DEFAULT_REFRESH: Span = Span::seconds(60);

/// Where a secret's text is to be read.
#[derive(Clone, Debug)]
pub enum Source {
    Value(SecretText),
    Env(String),
    File(PathBuf),
    Dir(PathBuf),
    Remote(RemoteSource),
}

/// A command or URL, with what a request needs.
#[derive(Clone, Debug)]
pub struct RemoteSource {
    pub remote: Arc<Remote>,
    pub headers: Vec<(HeaderName, SecretSpec)>,
    pub ca: Option<PathBuf>,
}

/// One entry of a config or a keyring, before its source is read.
#[derive(Clone, Debug)]
pub struct SecretSpec {
    pub source: Source,
    /// Empty for a folder, whose files bring their own.
    pub id: String,
    pub key: Option<String>,
    /// Which of a folder's files count.
    pub pattern: Option<WildMatch>,
    pub overlap: Option<Span>,
    pub encoding: Option<KeyEncoding>,
    pub kid: Option<String>,
    pub life: Lifetime,
    pub place: Place,
}

/// Where a secret is changed.
#[derive(Clone, Debug, PartialEq)]
pub enum Origin {
    Keyring,
    Config,
    /// It is being added.
    Input,
    Env(String),
    File(PathBuf),
    /// As it may be shown.
    Remote(String),
    /// By the sender, at this origin.
    Published(String),
    Scheme,
}

impl SecretSpec {
    pub fn value(id: &str, text: SecretText) -> Self {
        let (life, place) = Default::default();
        Self {
            source: Source::Value(text),
            id: id.into(),
            key: None,
            pattern: None,
            overlap: None,
            encoding: None,
            kid: None,
            life,
            place,
        }
    }

    /// Whether both are written out, and equal.
    pub fn has_value_of(&self, other: &Self) -> bool {
        matches!((&self.source, &other.source), (Source::Value(a), Source::Value(b)) if a == b)
    }

    /// Relative paths start at `folder`.
    pub fn list(raw: &[RawSecret], folder: &Path, problems: &mut Problems) -> Vec<Self> {
        let specs = raw
            .iter()
            .enumerate()
            .filter_map(|(index, raw)| Self::new(raw, index, folder, problems));
        let mut list = Vec::<Self>::new();
        for spec in specs.collect::<Vec<_>>() {
            if !spec.id.is_empty() && list.iter().any(|other| other.id == spec.id) {
                problems.add(
                    &spec.place,
                    format!(
                        "two secrets have the id `{}`; give each its own `id`",
                        spec.id
                    ),
                );
            }
            list.push(spec);
        }
        list
    }

    pub fn new(
        raw: &RawSecret,
        index: usize,
        folder: &Path,
        problems: &mut Problems,
    ) -> Option<Self> {
        let source = Source::new(raw, folder, problems)?;
        let natural = match &source {
            _ if let Some(key) = raw.key.get() => key.rsplit('.').next().map(str::to_owned),
            Source::Env(name) => Some(text::shown_variable(name).into_owned()),
            Source::File(path) => path
                .file_name()
                .map(|name| name.to_string_lossy().into_owned()),
            Source::Value(_) | Source::Dir(_) | Source::Remote(_) => None,
        };
        let id = match (raw.id.get(), &source) {
            (_, Source::Dir(_)) if raw.id.given() || raw.kid.given() => {
                problems.add(
                    &raw.place,
                    "the secrets in a `dir` are named by their files; remove `id` and `kid`",
                );
                return None;
            }
            (_, Source::Dir(_)) => String::new(),
            (Some(id), _) => id.0.clone(),
            (None, _) => natural
                .filter(|name| Name::parse(name).is_ok())
                .unwrap_or(format!("secret-{}", index + 1)),
        };
        let life = Lifetime {
            created_at: raw.created_at.value,
            not_before: raw.not_before.value,
            expires_at: raw.expires_at.value,
            revoked_at: raw.revoked_at.value,
        };
        let (encoding, kid, place) = (raw.encoding.value, raw.kid.value.clone(), raw.place.clone());
        Some(Self {
            source,
            id,
            key: raw.key.value.clone(),
            pattern: raw.r#match.get().map(|pattern| WildMatch::new(pattern)),
            overlap: raw.overlap.value.filter(|span| !span.0.is_zero()),
            encoding,
            kid,
            life,
            place,
        })
    }
}

impl Source {
    fn new(raw: &RawSecret, folder: &Path, problems: &mut Problems) -> Option<Self> {
        let (is_url, is_command) = (raw.url.given(), raw.command.given());
        let given = [
            raw.value.given(),
            raw.env.given(),
            raw.file.given(),
            raw.dir.given(),
            is_command,
            is_url,
        ];
        let faults = [
            (
                given.into_iter().filter(|given| *given).count() != 1,
                "give exactly one of `value`, `env`, `file`, `dir`, `command` and `url`",
            ),
            (
                raw.key.given() && (raw.value.given() || raw.dir.given()),
                "`key` goes with `file`, `env`, `command` or `url`; remove it",
            ),
            (
                raw.r#match.given() && !raw.dir.given(),
                "`match` goes with `dir`; remove it",
            ),
            (
                (raw.headers.given() || raw.ca.given()) && !is_url,
                "`headers` and `ca` go with `url`; remove them",
            ),
            (
                raw.refresh.given() && !is_url && !is_command,
                "`refresh` goes with `command` or `url`, since files are watched; remove it",
            ),
            (
                raw.refresh.get().is_some_and(|span| span.0.is_zero()),
                "`refresh` cannot be zero; give 1s or more",
            ),
            (
                raw.command.get().is_some_and(|words| {
                    words.0.is_empty()
                        || words.0.len() == 1
                            && words.0[0].contains(' ')
                            && !folder.join(&words.0[0]).exists()
                }),
                r#"no shell runs this; list the words, as in command = ["prog", "arg"]"#,
            ),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(applies, _)| *applies) {
            problems.add(&raw.place, fault);
            return None;
        }
        let command = raw
            .command
            .items()
            .split_first()
            .map(|(program, arguments)| {
                Target::Command(Command {
                    program: program.clone(),
                    arguments: arguments.to_vec(),
                    folder: folder.to_owned(),
                })
            });
        if let Some(target) = command.or(raw.url.value.clone().map(Target::Url)) {
            let headers = raw.headers.get().map_or(&[][..], |named| &named.0);
            return Some(Self::Remote(RemoteSource {
                remote: Arc::new(Remote::new(
                    target,
                    raw.key.value.clone(),
                    raw.refresh.or(DEFAULT_REFRESH).0,
                )),
                headers: headers
                    .iter()
                    .map(|(name, raw)| header(name, raw, folder, problems))
                    .collect::<Option<_>>()?,
                ca: raw.ca.get().map(|path| folder.join(path)),
            }));
        }
        (raw.value.value.clone().map(Self::Value))
            .or(raw.env.value.clone().map(Self::Env))
            .or(raw.file.get().map(|path| Self::File(folder.join(path))))
            .or(raw.dir.get().map(|path| Self::Dir(folder.join(path))))
    }

    /// Tells it from other sources, across reloads and restarts. It may hold credentials.
    pub(super) fn address(&self) -> String {
        match self {
            Self::Value(_) => "value".into(),
            Self::Env(name) => format!("env {name}"),
            Self::File(path) | Self::Dir(path) => {
                format!("file {}", path.file_name().unwrap_or_default().display())
            }
            Self::Remote(source) => source.remote.address(),
        }
    }
}

fn header(
    name: &str,
    raw: &RawHeader,
    folder: &Path,
    problems: &mut Problems,
) -> Option<(HeaderName, SecretSpec)> {
    let name = problems.note(&raw.place, HeaderName::parse(name))?;
    let RawHeader {
        place,
        value,
        env,
        file,
        key,
    } = raw.clone();
    let spec = SecretSpec::new(
        &RawSecret {
            place,
            value,
            env,
            file,
            key,
            ..RawSecret::default()
        },
        0,
        folder,
        problems,
    )?;
    Some((
        name.clone(),
        SecretSpec {
            id: name.to_string(),
            ..spec
        },
    ))
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Keyring => f.write_str("the keyring"),
            Self::Input => f.write_str("the input"),
            Self::Remote(source) => f.write_str(source),
            Self::Published(origin) => write!(f, "the sender's keys at {origin}"),
            Self::Scheme => f.write_str("the scheme"),
            Self::Config => f.write_str("the config file"),
            Self::Env(name) => write!(f, "the variable {}", text::shown_variable(name)),
            Self::File(path) => write!(f, "the file {}", path.display()),
        }
    }
}
