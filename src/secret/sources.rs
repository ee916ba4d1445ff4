//! Fetches secrets source by source, so that one broken source never holds up another.

use std::cmp::Reverse;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::KeySource;
use super::memory::{Memory, Remembered, Shelf, Slot};
use super::overlap::Values;
use super::published::{Credentials, Subscription};
use super::reading::{Reading, read_file, read_remote, read_variable};
use super::spec::RemoteSource;
use super::{Home, Origin, Secret, SecretSet, SecretSpec, SecretText, Source, Supply, keyring};
use crate::input::{Disk, Name, Place, Problem, Problems, Scalar, Unread};
use crate::scheme::Authorities;

/// How long a deleted or emptied source still counts: an editor may be half way through saving it.
const GRACE: Duration = Duration::from_secs(2);

/// One pass over the sources.
pub struct Resolver<'a> {
    disk: &'a mut Disk,
    before: &'a Memory,
    /// Whether a source that gives nothing counts as what the proxy last saved of it.
    pub(super) recalls: bool,
    pub after: Memory,
    /// Sources that are broken and have nothing to fall back on.
    pub errors: Problems,
    /// Sources that are broken and served from memory, or that appeared since the start.
    pub alarms: Problems,
    /// Sources that have been deleted, which the next start would not accept.
    pub departed: Problems,
    /// When a grace period ends, and another pass is due.
    pub due: Option<Instant>,
}

/// Files carry no date, so their names say which is current: `new` before `old`, and of names that
/// start alike, such as `v2` and `v10` or two dates, the higher number first.
fn newest_first(path: &Path) -> impl Ord + use<> {
    let name = path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned();
    let numbers: Vec<u128> = name
        .split(|c: char| !c.is_ascii_digit())
        .filter_map(|digits| digits.parse().ok())
        .collect();
    let stem = name
        .split(|c: char| c.is_ascii_digit())
        .next()
        .unwrap_or_default()
        .to_owned();
    (stem, Reverse(numbers), name)
}

impl<'a> Resolver<'a> {
    pub fn new(disk: &'a mut Disk, before: &'a Memory) -> Self {
        let (errors, alarms, departed) = Default::default();
        Self {
            disk,
            before,
            recalls: false,
            after: Memory::default(),
            errors,
            alarms,
            departed,
            due: None,
        }
    }

    /// Also returns what is wrong with this list's own sources.
    pub fn resolve_apart(&mut self, supply: &Supply) -> (SecretSet, Problems) {
        let earlier_errors = std::mem::take(&mut self.errors);
        let earlier_alarms = std::mem::take(&mut self.alarms);
        let secrets = self.resolve(supply);
        let mut own = std::mem::replace(&mut self.errors, earlier_errors);
        let alarms = std::mem::replace(&mut self.alarms, earlier_alarms);
        self.errors.extend(own.clone());
        self.alarms.extend(alarms.clone());
        own.extend(alarms);
        (secrets, own)
    }

    pub fn resolve(&mut self, supply: &Supply) -> SecretSet {
        let mut secrets = Vec::new();
        if let Some(home) = &supply.keyring {
            let known = self.before.keyrings.contains_key(&supply.slot(home));
            for spec in self.keyring(supply, home) {
                let start = secrets.len();
                self.within(known, |resolver| {
                    resolver.fetch(supply, &spec, &mut secrets)
                });
                if let Some(secret) = secrets.get_mut(start).filter(|_| !spec.id.is_empty()) {
                    secret.origin = Origin::Keyring;
                }
            }
        }
        for spec in &supply.specs {
            self.fetch(supply, spec, &mut secrets);
        }
        match &supply.keys {
            Some(source) => self.with_senders_keys(supply, source, secrets),
            None => SecretSet::new(secrets),
        }
    }

    /// A revoked entry only bars a key, so it does not count as a pasted one.
    fn with_senders_keys(
        &mut self,
        supply: &Supply,
        source: &KeySource,
        mut secrets: Vec<Secret>,
    ) -> SecretSet {
        let authorities = source
            .ca
            .as_ref()
            .and_then(|path| self.authorities(supply, path, &source.place));
        let has_none =
            supply.specs.is_empty() && secrets.iter().all(|it| it.life.revoked_at.is_some());
        let mut subscription = None;
        if let Some(publisher) = source.publisher.as_ref().filter(|_| has_none) {
            self.disk.follow(publisher.clone());
            let (keys, generation) = publisher.keys();
            for key in keys {
                let origin = Origin::Published(publisher.origin.clone());
                let secret = Secret::published(
                    key.kid.as_deref(),
                    &key.text,
                    origin,
                    &supply.scheme,
                    &secrets,
                );
                secrets.extend(secret.map_err(|problem| self.alarms.extend([problem])));
            }
            let secret = source.secret.clone().and_then(|(spec, scheme)| {
                let owner = format!("{} (keys)", supply.owner);
                let own = Supply {
                    owner,
                    scheme,
                    keyring: None,
                    specs: vec![spec],
                    keys: None,
                    ..supply.clone()
                };
                Some(self.resolve(&own).current(Timestamp::now())?.text.clone())
            });
            let credentials = Credentials {
                client_id: source.client_id.clone(),
                secret,
                authorities: authorities.clone(),
            };
            subscription = Some(Subscription {
                publisher: publisher.clone(),
                credentials: credentials.into(),
                generation,
            });
        } else if let Some(text) = supply
            .scheme
            .publication
            .value
            .as_ref()
            .filter(|_| has_none)
        {
            let secret = Secret::published(
                Some("built-in"),
                text,
                Origin::Scheme,
                &supply.scheme,
                &secrets,
            );
            self.admit(secret, &source.place, &mut secrets);
        }
        let mut set = SecretSet::new(secrets);
        (set.subscription, set.authorities) = (subscription.map(Arc::new), authorities);
        set
    }

    fn authorities(
        &mut self,
        supply: &Supply,
        path: &Path,
        place: &Place,
    ) -> Option<Arc<Authorities>> {
        let reading = match self
            .disk
            .text(path)
            .map(|pem| (Authorities::read(&pem), pem))
        {
            Ok((Ok(_), pem)) => Reading::Good(SecretText::trimmed(&pem)),
            Ok((Err(fault), _)) => {
                Reading::Broken(place.problem(format!("{} {fault}", path.display())).into())
            }
            // Without it the system's would be trusted, so it never counts as gone.
            Err(unread) => Reading::Broken(unread.problem(path, place).into()),
        };
        let pem = self.settle_text(supply.keyed_slot(path, None), reading)?;
        Authorities::read(pem.expose()).ok().map(Arc::new)
    }

    fn fetch(&mut self, supply: &Supply, spec: &SecretSpec, secrets: &mut Vec<Secret>) {
        let (found, origin) = match &spec.source {
            Source::Value(text) => (Some(text.clone()), Origin::Config),
            Source::Env(name) => (self.variable(name, spec), Origin::Env(name.clone())),
            Source::File(path) => (
                self.file(supply, spec, path, !supply.is_a_tenants()),
                Origin::File(path.clone()),
            ),
            Source::Remote(source) => (
                self.remote(supply, spec, source),
                Origin::Remote(source.remote.to_string()),
            ),
            Source::Dir(folder) => return self.folder(supply, spec, folder, secrets),
        };
        let recalled = || {
            self.before
                .history
                .of(supply, spec)
                .filter(|_| self.recalls)
                .map(Values::present)
        };
        if let Some(text) = found.or_else(recalled) {
            self.admit_with_replaced(supply, spec, text, &origin, secrets);
        }
    }

    fn admit_with_replaced(
        &mut self,
        supply: &Supply,
        spec: &SecretSpec,
        text: SecretText,
        origin: &Origin,
        secrets: &mut Vec<Secret>,
    ) {
        self.admit(
            supply.secret(spec, text.clone(), origin.clone()),
            &spec.place,
            secrets,
        );
        let Some(overlap) = spec.overlap else { return };
        let now = Timestamp::constant(Timestamp::now().as_second() + 1, 0);
        let values = Values::next(
            self.before.history.of(supply, spec),
            &text,
            spec.life,
            overlap,
            now,
        );
        for (spec, text) in values.replaced(spec) {
            // A value that was a mistake, such as `changeme`, ends when it is corrected.
            if let Ok(secret) = supply.secret(&spec, text, origin.clone())
                && !secret.is_placeholder(&supply.scheme)
            {
                self.admit(Ok(secret), &spec.place, secrets);
            }
        }
        self.after.history.set(supply, spec, values);
    }

    fn admit(&mut self, secret: Result<Secret, Problem>, place: &Place, secrets: &mut Vec<Secret>) {
        match secret {
            Err(problem) => self.errors.extend([problem]),
            Ok(secret) => match secrets.iter().find(|other| other.id == secret.id) {
                None => secrets.push(secret),
                Some(Secret { id, origin, .. }) => {
                    let message = format!(
                        "the id `{id}` is used in both {origin} and {}; rename one",
                        secret.origin
                    );
                    self.alarms.add(place, message);
                    // Both stay valid: a clash of names must not cost deliveries.
                    secrets.push(Secret {
                        id: format!("{id}.{}", secrets.len() + 1),
                        ..secret
                    });
                }
            },
        }
    }

    fn variable(&mut self, name: &str, spec: &SecretSpec) -> Option<SecretText> {
        read_variable(name, spec)
            .good()
            .map_err(|problems| self.errors.extend(problems))
            .ok()
    }

    fn file(
        &mut self,
        supply: &Supply,
        spec: &SecretSpec,
        path: &Path,
        required: bool,
    ) -> Option<SecretText> {
        let reading = match read_file(self.disk, path, spec) {
            Reading::Gone(_) if !required => Reading::Gone(Problems::default()),
            reading => reading.fit_for(supply, spec, Origin::File(path.to_owned())),
        };
        self.settle_text(supply.keyed_slot(path, spec.key.clone()), reading)
    }

    fn remote(
        &mut self,
        supply: &Supply,
        spec: &SecretSpec,
        source: &RemoteSource,
    ) -> Option<SecretText> {
        let slot = supply.keyed_slot(source.remote.address().as_ref(), spec.key.clone());
        let known = self.before.texts.get(&slot).and_then(|it| it.good.clone());
        let reading = read_remote(self.disk, source, spec, known);
        self.settle_text(
            slot,
            reading.fit_for(supply, spec, Origin::Remote(source.remote.to_string())),
        )
    }

    fn settle_text(&mut self, slot: Slot, reading: Reading<SecretText>) -> Option<SecretText> {
        self.settle(
            |memory| &memory.texts,
            |memory| &mut memory.texts,
            slot,
            reading,
        )
    }

    fn folder(
        &mut self,
        supply: &Supply,
        spec: &SecretSpec,
        folder: &Path,
        secrets: &mut Vec<Secret>,
    ) {
        let key = supply.folder_slot(folder, spec);
        let before = self
            .before
            .folders
            .get(&key)
            .and_then(|known| known.good.clone());
        let mut files = match self.disk.list(folder) {
            Ok(files) => files,
            Err(Unread::Missing) if before.is_some() || supply.is_a_tenants() => Vec::new(),
            Err(fault) => {
                let problem = fault.problem(folder, &spec.place);
                self.within(before.is_some(), |resolver| {
                    resolver.errors.extend([problem])
                });
                Vec::new()
            }
        };
        // Files that have left the folder are looked at too: each has its own grace.
        files.extend(before.iter().flatten().cloned());
        files.retain(|path| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            spec.pattern
                .as_ref()
                .is_none_or(|pattern| pattern.matches(&name))
        });
        files.sort_by_cached_key(|path| newest_first(path));
        files.dedup();
        files.retain(|path| {
            let count = secrets.len();
            self.within(before.is_some(), |resolver| {
                resolver.file_in_folder(supply, spec, path, secrets)
            });
            secrets.len() > count
        });
        self.after.folders.insert(key, Remembered::good(files));
    }

    fn file_in_folder(
        &mut self,
        supply: &Supply,
        spec: &SecretSpec,
        path: &Path,
        secrets: &mut Vec<Secret>,
    ) {
        let name = Name::parse(&path.file_name().unwrap_or_default().to_string_lossy());
        let name = name
            .map_err(|fault| format!("a file's name is its secret's id, so rename it: {fault}"));
        let Some(Name(id)) = self.errors.note(&Place::file(path.to_string_lossy()), name) else {
            return;
        };
        let spec = SecretSpec { id, ..spec.clone() };
        if let Some(text) = self.file(supply, &spec, path, false) {
            self.admit_with_replaced(supply, &spec, text, &Origin::File(path.into()), secrets);
        }
    }

    fn keyring(&mut self, supply: &Supply, home: &Home) -> Vec<SecretSpec> {
        let reading = match home
            .read(self.disk)
            .map(|text| keyring::parse(home, &text, supply))
        {
            Ok(Ok(mut specs)) if !specs.is_empty() => {
                if home.file().is_none() {
                    self.uphold_revocations(supply, home, &mut specs);
                }
                Reading::Good(specs)
            }
            Ok(Ok(_)) | Err(Unread::Missing | Unread::Empty) => Reading::Gone(Problems::default()),
            Ok(Err(problems)) => Reading::Broken(problems),
            Err(Unread::Broken(problem)) => Reading::Broken(problem.into()),
        };
        let key = supply.slot(home);
        self.settle(
            |memory| &memory.keyrings,
            |memory| &mut memory.keyrings,
            key,
            reading,
        )
        .unwrap_or_default()
    }

    /// No command undoes a revocation, so one that has gone was lost in a restore or a failover.
    fn uphold_revocations(&mut self, supply: &Supply, home: &Home, specs: &mut [SecretSpec]) {
        let before = self.before.keyrings.get(&supply.slot(home));
        let before = before.into_iter().flat_map(|it| it.good.iter().flatten());
        for revoked in before.filter(|spec| spec.life.revoked_at.is_some()) {
            if specs
                .iter()
                .any(|spec| spec.has_value_of(revoked) && spec.life.revoked_at.is_some())
            {
                continue;
            }
            for spec in specs.iter_mut().filter(|spec| spec.has_value_of(revoked)) {
                spec.life.revoked_at = revoked.life.revoked_at;
                let message = format!(
                    "the database has lost the revocation of `{}`. This replica upholds it, but \
                     one that starts would not; revoke it again",
                    spec.id
                );
                self.alarms.add(&home.place(), message);
            }
        }
    }

    /// Decides what a source counts as, from what it reads as now and what it held before.
    fn settle<T: Clone>(
        &mut self,
        shelf: fn(&Memory) -> &Shelf<T>,
        shelf_mut: fn(&mut Memory) -> &mut Shelf<T>,
        key: Slot,
        reading: Reading<T>,
    ) -> Option<T> {
        let now = Instant::now();
        let remembered = match (reading, shelf(self.before).get(&key).cloned()) {
            (Reading::Good(good), _) => Remembered::good(good),
            (Reading::Broken(problems) | Reading::Gone(problems), None) => {
                self.errors.extend(problems);
                Remembered {
                    good: None,
                    gone_since: None,
                }
            }
            (Reading::Broken(problems), Some(before)) => {
                self.alarms.extend(problems);
                Remembered {
                    gone_since: None,
                    ..before
                }
            }
            (Reading::Gone(problems), Some(before)) => {
                let since = before.gone_since.unwrap_or(now);
                let good = before.good.filter(|_| now < since + GRACE);
                self.due = self
                    .due
                    .into_iter()
                    .chain(good.as_ref().map(|_| since + GRACE))
                    .min();
                self.departed
                    .extend(problems.into_iter().filter(|_| good.is_none()));
                Remembered {
                    good,
                    gone_since: Some(since),
                }
            }
        };
        let good = remembered.good.clone();
        shelf_mut(&mut self.after).insert(key, remembered);
        good
    }

    /// What goes wrong inside a source that is already in service is no fault of a config edit.
    fn within(&mut self, in_service: bool, read: impl FnOnce(&mut Self)) {
        if !in_service {
            return read(self);
        }
        let outer = std::mem::take(&mut self.errors);
        read(self);
        self.alarms
            .extend(std::mem::replace(&mut self.errors, outer));
    }
}
