//! Reads one list of secrets for a command, which has no earlier pass to go by.

use super::{History, Memory, Resolver, SecretSet, Supply};
use crate::input::{Disk, Place, Problems};

impl Supply {
    /// Reads the sources afresh, for a command that runs once.
    pub fn read(&self) -> (SecretSet, Problems) {
        let mut disk = Disk::default();
        let read = self.read_from(&mut disk);
        if !disk.was_too_early() {
            return read;
        }
        disk.wait_for_feeds();
        self.read_at_once()
    }

    /// Also fetches the sender's keys, if the route does: all of them, or the one with this id.
    pub fn read_online(&self, kid: Option<&str>) -> (SecretSet, Problems) {
        let (secrets, mut problems) = self.read();
        match secrets.subscription.as_ref().map(|it| it.fetch_now(kid)) {
            Some(Ok(())) => return self.read(),
            Some(Err(why)) => problems.add(&Place::default(), why),
            None => {}
        }
        (secrets, problems)
    }

    /// Waits for commands and URLs only if the secret with this id is not known without them.
    pub fn read_for(&self, id: &str) -> (SecretSet, Problems) {
        Some(self.read_at_once())
            .filter(|(secrets, _)| secrets.by_id(id).is_some())
            .unwrap_or_else(|| self.read_online(Some(id)))
    }

    /// Goes without any command or URL that has yet to answer.
    pub fn read_at_once(&self) -> (SecretSet, Problems) {
        self.read_from(&mut Disk::default())
    }

    fn read_from(&self, disk: &mut Disk) -> (SecretSet, Problems) {
        let history = History::read(&self.overlaps);
        let memory = history.clone().map_or(Memory::default(), Memory::from);
        let mut resolver = Resolver::new(disk, &memory);
        resolver.recalls = true;
        let (secrets, mut problems) = resolver.resolve_apart(self);
        problems.extend(history.err());
        (secrets, problems)
    }
}
