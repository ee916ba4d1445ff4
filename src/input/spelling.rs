//! Names a route's setting as this operator writes it: a config key, or a sidecar's flag.

/// How a route's settings are given.
#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    Config,
    Flags,
}

impl Spelling {
    /// `max_body` or `--max-body`, in backticks.
    pub fn key(self, key: &str) -> String {
        match self {
            Self::Config => format!("`{key}`"),
            Self::Flags => format!("`{}`", flag(key)),
        }
    }

    /// A key that has no flag, such as `limits.body_timeout`.
    pub fn config_key(self, key: &str) -> String {
        match self {
            Self::Config => format!("`{key}`"),
            Self::Flags => format!("`{key}`, which needs a config file"),
        }
    }

    /// The instruction to give a key this value.
    pub fn set(self, key: &str, value: &str) -> String {
        match (self, value) {
            (Self::Config, "true") => format!("set {key} = true on the route"),
            (Self::Config, _) => format!(r#"set {key} = "{value}" on the route"#),
            (Self::Flags, "true") => format!("restart with {}", flag(key)),
            (Self::Flags, _) => format!("restart with {} {value}", flag(key)),
        }
    }
}

fn flag(key: &str) -> String {
    format!("--{}", key.replace('_', "-"))
}
