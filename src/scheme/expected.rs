//! A route's own values: what tells its deliveries from those of the sender's other customers.

/// The values of `expect`, and what follows from them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Expected {
    /// Each name has one value, or several of which any will do.
    pub(super) values: Vec<(String, Vec<String>)>,
    /// Where the keys are fetched from, if anywhere.
    pub keys_url: Option<String>,
    /// The forms of the URLs by which a request may name its key.
    pub(super) key_names: Vec<String>,
}

impl Expected {
    pub const NOTHING: &Self = &Self {
        values: Vec::new(),
        keys_url: None,
        key_names: Vec::new(),
    };

    pub fn get(&self, name: &str) -> &[String] {
        self.values
            .iter()
            .find(|(known, _)| known == name)
            .map_or(&[], |(_, values)| values)
    }

    pub fn first(&self, name: &str) -> Option<&str> {
        self.get(name).first().map(String::as_str)
    }

    /// Whether the route either gives no such value, or gives this one.
    pub(super) fn allows(&self, name: &str, value: Option<&str>) -> bool {
        let values = self.get(name);
        values.is_empty() || values.iter().any(|it| Some(it.as_str()) == value)
    }

    pub fn replacing(&self, placeholder: &str, by: &str) -> Self {
        let mut own = self.clone();
        for value in own.values.iter_mut().flat_map(|(_, values)| values) {
            *value = value.replace(placeholder, by);
        }
        own
    }
}
