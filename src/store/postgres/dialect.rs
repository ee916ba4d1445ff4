//! Turns a statement in SQLite's dialect into PostgreSQL's. The schema adds the functions that it
//! lacks.
//!
//! No statement is prepared under a name, which PgBouncer could not keep with its connection. So
//! each parameter has its type given, and NULL is written out.

use tokio_postgres::types::{ToSql, Type};

use crate::store::sql::{Param, Value};

/// A statement that is ready to be sent.
#[derive(Default)]
pub struct Statement {
    pub sql: String,
    pub params: Vec<(Box<dyn ToSql + Send + Sync>, Type)>,
}

impl Statement {
    pub fn new(sql: &str, params: &[impl Param]) -> Self {
        let (mut statement, sql) = (Self::default(), without_hints(sql));
        let mut written: Vec<Option<String>> = vec![None; params.len()];
        let (mut parts, mut highest) = (sql.split('?'), 0);
        statement.sql += parts.next().unwrap_or_default();
        for part in parts {
            let rest = part.trim_start_matches(|c: char| c.is_ascii_digit());
            let number = part[..part.len() - rest.len()]
                .parse()
                .unwrap_or(highest + 1);
            highest = highest.max(number);
            let placeholder = written[number - 1]
                .get_or_insert_with(|| statement.bind(params[number - 1].value()));
            statement.sql.extend([placeholder, rest]);
        }
        statement
    }

    /// Each column travels as one array.
    pub fn insert<const N: usize>(into: &str, rows: &[[Value; N]], on_conflict: &str) -> Self {
        let mut statement = Self::default();
        let columns: [String; N] = std::array::from_fn(|place| {
            match statement.bind_all(rows.iter().map(|row| &row[place])) {
                Some(array) => format!("unnest({array})"),
                None => "NULL".into(),
            }
        });
        statement.sql = format!(
            "INSERT INTO {into} SELECT {} {on_conflict}",
            columns.join(", ")
        );
        statement
    }

    /// Returns its placeholder.
    fn bind(&mut self, value: Value) -> String {
        match value {
            Value::Null => "NULL".into(),
            Value::Flag(flag) => self.push(flag, Type::BOOL),
            Value::Integer(number) => self.push(number, Type::INT8),
            Value::Text(text) => self.push(storable(&text), Type::TEXT),
            Value::Bytes(bytes) => self.push(bytes.into_owned(), Type::BYTEA),
        }
    }

    /// `None` if all are NULL.
    pub fn bind_all<'a>(
        &mut self,
        values: impl Iterator<Item = &'a Value<'a>> + Clone,
    ) -> Option<String> {
        macro_rules! array {
            ($kind:ident, $variant:pat => $item:expr) => {{
                let items = values.map(|value| {
                    if let $variant = value {
                        Some($item)
                    } else {
                        None
                    }
                });
                self.push(items.collect::<Vec<_>>(), Type::$kind)
            }};
        }
        Some(
            match values.clone().find(|value| !matches!(value, Value::Null))? {
                Value::Null | Value::Flag(_) => array!(BOOL_ARRAY, Value::Flag(flag) => *flag),
                Value::Integer(_) => array!(INT8_ARRAY, Value::Integer(number) => *number),
                Value::Text(_) => array!(TEXT_ARRAY, Value::Text(text) => storable(text)),
                Value::Bytes(_) => array!(BYTEA_ARRAY, Value::Bytes(bytes) => bytes.to_vec()),
            },
        )
    }

    fn push(&mut self, value: impl ToSql + Send + Sync + 'static, kind: Type) -> String {
        self.params.push((Box::new(value), kind));
        format!("${}", self.params.len())
    }
}

/// PostgreSQL's text cannot have a NUL, and what is searched for comes from outside.
fn storable(text: &str) -> String {
    text.replace('\0', "\u{fffd}")
}

fn without_hints(sql: &str) -> String {
    let sql = sql
        .replace(" NOT INDEXED", "")
        .replace(" AS BLOB)", " AS bytea)");
    let mut parts = sql.split(" INDEXED BY ");
    let start = parts.next();
    let is_name = |c: char| c.is_ascii_lowercase() || c == '_';
    start
        .into_iter()
        .chain(parts.map(|part| part.trim_start_matches(is_name)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::sql::params;

    #[test]
    fn placeholders_are_numbered_as_sqlite_numbers_them_and_hints_go() {
        let sql = "SELECT ?2, ?, ?1, ?2 FROM t INDEXED BY by_x WHERE a = ?4";
        let statement = Statement::new(sql, params![1_i64, "two", None::<i64>, true, "unused"]);
        assert_eq!(statement.sql, "SELECT $1, NULL, $2, $1 FROM t WHERE a = $3");
        let types: Vec<_> = statement.params.into_iter().map(|(_, kind)| kind).collect();
        assert_eq!(types, [Type::TEXT, Type::INT8, Type::BOOL]);
    }
}
