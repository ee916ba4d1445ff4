//! The built-in schemes, as the binary lists them.

use serde_json::Value;

use super::Site;

/// One entry of `hookvet schemes --json`.
pub struct Builtin(pub Value);

impl Site {
    pub fn builtins(&self) -> Vec<Builtin> {
        let listed = self.run("schemes --json").exits(0).json();
        listed
            .as_array()
            .unwrap()
            .iter()
            .cloned()
            .map(Builtin)
            .collect()
    }
}

impl Builtin {
    pub fn name(&self) -> &str {
        self.0["name"].as_str().unwrap()
    }

    pub fn has_shared_secret(&self) -> bool {
        let algorithm = self.0["algorithm"].as_str().unwrap();
        algorithm.starts_with("hmac") || ["token", "md5", "sha1", "sha256"].contains(&algorithm)
    }

    pub fn has_signature_in_body(&self) -> bool {
        let place = self.0["places"][0].as_str().unwrap();
        place.starts_with("json:") || place.starts_with("form:")
    }

    /// The lines that name it on a route, with a made-up value for each that it needs.
    pub fn settings(&self) -> String {
        let names = self.0["expect"].as_object().unwrap().keys();
        let values: String = names
            .map(|name| format!("\nexpect.{name} = 'ours'"))
            .collect();
        format!("scheme = '{}'{values}", self.name())
    }
}
