//! Finds deliveries by route, id, time and what became of them.

use std::cmp::Reverse;
use std::fmt;

use crate::store::sql::params;
use crate::store::sql::within;
use jiff::Timestamp;

use super::index::BLOCK;
use super::parcel::checksum;
use super::{Outcome, Record};
use crate::input::{Scalar, Span};
use crate::store::Database;
use crate::store::error::Result;
use crate::verify::shown_id;

/// Which deliveries to find. What is not given lets all through.
#[derive(Clone, Default)]
pub struct Filter {
    /// With its tenants.
    pub route: Option<String>,
    /// As the sender has it, or as hookvet shows it.
    pub delivery_id: Option<String>,
    pub since: Option<Moment>,
    pub until: Option<Moment>,
    pub outcome: Option<Outcome>,
    pub status: Option<Statuses>,
    /// Only ids up to this, so that a range does not grow between being counted and being sent.
    pub through: Option<i64>,
}

/// A time, which people may give as how long ago it was.
#[derive(Clone, Copy)]
pub struct Moment(pub Timestamp);

/// One status of the app's, or a class of them.
#[derive(Clone, Copy)]
pub struct Statuses {
    lowest: u16,
    highest: u16,
}

/// Ids among which there may be a match.
struct Stretch {
    first_id: i64,
    last_id: i64,
    /// No match there arrived after this.
    latest: i64,
}

impl Database {
    /// Newest first. `before` is the last of the page before.
    pub fn search(
        &self,
        filter: &Filter,
        before: Option<&Record>,
        limit: usize,
    ) -> Result<Vec<Record>> {
        let place = |record: &Record| (record.arrived_at.as_millisecond(), record.id);
        let before = before.map(place);
        let mut stretches = self.stretches(filter, 0, before.map(|(time, _)| time))?;
        stretches.sort_by_key(|stretch| Reverse(stretch.latest));
        let mut found = Vec::<Record>::new();
        for stretch in stretches {
            if found.len() == limit
                && found
                    .last()
                    .is_none_or(|last| stretch.latest < place(last).0)
            {
                break;
            }
            let more = self.matches(filter, &stretch)?.into_iter();
            found.extend(more.filter(|record| before.is_none_or(|before| place(record) < before)));
            found.sort_by_key(|record| Reverse(place(record)));
            found.truncate(limit);
        }
        Ok(found)
    }

    /// Visits each match with an id above `after`, in the order of their ids.
    pub fn walk(
        &self,
        filter: &Filter,
        after: i64,
        mut visit: impl FnMut(Record) -> Result<()>,
    ) -> Result<()> {
        for stretch in self.stretches(filter, after, None)? {
            self.matches(filter, &stretch)?
                .into_iter()
                .try_for_each(&mut visit)?;
        }
        Ok(())
    }

    fn stretches(&self, filter: &Filter, after: i64, before: Option<i64>) -> Result<Vec<Stretch>> {
        // A delivery's id is filed under the kind that it was at first.
        let sql = format!(
            "SELECT max(min(first_id), ?2 + 1), min(max(last_id), ?3), max(latest) FROM blocks
                   WHERE block >= ?1 AND last_id > ?2 AND first_id <= ?3
                     AND {} AND latest >= ?5 AND earliest <= ?6
                     AND iif(?10 IS NULL,
                       outcome = coalesce(?7, outcome) AND app_status BETWEEN ?8 AND ?9,
                       instr(delivery_ids, ?10) > 0 OR ?10 != ?11 AND instr(delivery_ids, ?11) > 0)
                   GROUP BY block ORDER BY block",
            within("?4")
        );
        let ((since, until), statuses) = (filter.times(), filter.statuses());
        let [id, shown] = filter
            .spellings()
            .map(|id| id.map(|id| checksum(id.as_bytes())));
        let values = params![
            after / BLOCK,
            after,
            filter.through.unwrap_or(i64::MAX),
            filter.route,
            since,
            until.min(before.unwrap_or(i64::MAX)),
            filter.outcome.map(Outcome::name),
            statuses.lowest,
            statuses.highest,
            id,
            shown
        ];
        self.rows(&sql, values, |row| {
            Ok(Stretch {
                first_id: row.get(0)?,
                last_id: row.get(1)?,
                latest: row.get(2)?,
            })
        })
    }

    fn matches(&self, filter: &Filter, stretch: &Stretch) -> Result<Vec<Record>> {
        let sql = format!(
            "SELECT {} FROM deliveries NOT INDEXED WHERE id BETWEEN ?1 AND ?2
               AND {} AND arrived_at BETWEEN ?4 AND ?5
               AND (?6 IS NULL OR outcome = ?6) AND coalesce(app_status, 0) BETWEEN ?7 AND ?8
               AND (?9 IS NULL OR delivery_id = ?9 OR delivery_id = ?10)",
            Record::COLUMNS,
            within("?3")
        );
        let ((since, until), statuses, [id, shown]) =
            (filter.times(), filter.statuses(), filter.spellings());
        let values = params![
            stretch.first_id,
            stretch.last_id,
            filter.route,
            since,
            until,
            filter.outcome.map(Outcome::name),
            statuses.lowest,
            statuses.highest,
            id,
            shown
        ];
        self.rows(&sql, values, Record::read)
    }
}

impl Filter {
    /// The error says why nothing could match.
    pub fn check(&self) -> std::result::Result<(), String> {
        match (self.since, self.until) {
            _ if self.outcome == Some(Outcome::Handshake) => {
                Err("handshakes are not recorded; choose another outcome".into())
            }
            (Some(since), Some(until)) if since.0 > until.0 => Err(format!(
                "`since` ({since}) is after `until` ({until}); swap them"
            )),
            _ => Ok(()),
        }
    }

    /// What is given beside the route, by the names of the flags and fields.
    pub fn fields(&self) -> Vec<(&'static str, String)> {
        let all = [
            ("delivery_id", self.delivery_id.clone()),
            ("since", self.since.map(|it| it.to_string())),
            ("until", self.until.map(|it| it.to_string())),
            ("outcome", self.outcome.map(|it| it.to_string())),
            ("status", self.status.map(|it| it.to_string())),
        ];
        all.into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .collect()
    }

    fn times(&self) -> (i64, i64) {
        let millis = |moment: Moment| moment.0.as_millisecond();
        (
            self.since.map_or(i64::MIN, millis),
            self.until.map_or(i64::MAX, millis),
        )
    }

    fn statuses(&self) -> Statuses {
        self.status.unwrap_or(Statuses {
            lowest: 0,
            highest: u16::MAX,
        })
    }

    fn spellings(&self) -> [Option<String>; 2] {
        let id = self.delivery_id.as_deref().map(str::trim);
        [id.map(str::to_owned), id.map(|id| shown_id(id.as_bytes()))]
    }
}

impl Scalar for Moment {
    fn parse(text: &str) -> std::result::Result<Self, String> {
        let span = text.trim().trim_end_matches(" ago");
        // A bare number could be a date or a time in another unit.
        let has_unit = span.ends_with(char::is_alphabetic);
        let ago = || {
            Timestamp::now()
                .checked_sub(Span::parse(span).ok().filter(|_| has_unit)?.0)
                .ok()
        };
        let time = <Timestamp as Scalar>::parse(text).ok().or_else(ago);
        time.map(Self).ok_or_else(|| {
            "not a time; write it like 2027-01-21T16:00:00Z, or as how long ago, like 90m".into()
        })
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.0)
    }
}

impl Scalar for Statuses {
    fn parse(text: &str) -> std::result::Result<Self, String> {
        let text = text.trim().to_ascii_lowercase();
        match ["00", "99"].map(|digits| text.replace("xx", digits).parse()) {
            [Ok(lowest @ 200..=999), Ok(highest)]
                if highest == lowest || highest == lowest + 99 =>
            {
                Ok(Self { lowest, highest })
            }
            _ => Err("not a status; write it like 404 or 4xx".into()),
        }
    }
}

impl fmt::Display for Statuses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.lowest == self.highest {
            write!(f, "{}", self.lowest)
        } else {
            write!(f, "{}xx", self.lowest / 100)
        }
    }
}
