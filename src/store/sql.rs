//! Parameters and rows, whichever database is behind them.

use std::borrow::Cow;

use jiff::Timestamp;
use rusqlite::types::{Assign, FromSql, ToSql, ValueRef};
use tokio_postgres::types::{self as wire, Type};

use super::error::{Result, StoreError};

/// One parameter of a statement.
#[derive(Clone)]
pub enum Value<'a> {
    Null,
    Flag(bool),
    Integer(i64),
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
}

/// What can be a parameter.
pub trait Param {
    fn value(&self) -> Value<'_>;
}

/// The parameters of one statement.
macro_rules! params {
    () => { &[] as &[&dyn $crate::store::sql::Param] };
    ($($param:expr),+ $(,)?) => { &[$(&$param as &dyn $crate::store::sql::Param),+] };
}
pub(super) use params;

/// One row of a bulk insert.
macro_rules! values {
    ($($param:expr),+ $(,)?) => { [$($crate::store::sql::Value::from($param)),+] };
}
pub(super) use values;

/// For types that are copied into a value.
macro_rules! small_param {
    ($($type:ty),+ => |$this:ident| $value:expr) => {$(
        impl From<$type> for Value<'_> {
            fn from($this: $type) -> Self {
                $value
            }
        }

        impl Param for $type {
            fn value(&self) -> Value<'_> {
                Value::from(*self)
            }
        }
    )+};
}

/// For types that a value borrows from.
macro_rules! borrowed_param {
    ($($type:ty),+ => $variant:ident) => {$(
        impl<'a> From<&'a $type> for Value<'a> {
            fn from(borrowed: &'a $type) -> Self {
                Value::$variant(Cow::Borrowed(borrowed))
            }
        }

        impl Param for $type {
            fn value(&self) -> Value<'_> {
                Value::from(self)
            }
        }
    )+};
}

small_param!(bool => |flag| Value::Flag(flag));
small_param!(i64 => |number| Value::Integer(number));
small_param!(u32, u16 => |number| Value::Integer(i64::from(number)));
small_param!(usize => |number| Value::Integer(i64::try_from(number).unwrap_or(i64::MAX)));
small_param!(Timestamp => |time| Value::Integer(time.as_millisecond()));
borrowed_param!(str, String => Text);
borrowed_param!([u8], Vec<u8>, [u8; 4], [u8; 16] => Bytes);

impl From<Vec<u8>> for Value<'_> {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Bytes(bytes.into())
    }
}

impl<'a, T: Into<Value<'a>>> From<Option<T>> for Value<'a> {
    fn from(option: Option<T>) -> Self {
        option.map_or(Self::Null, T::into)
    }
}

impl<T: Param + ?Sized> Param for &T {
    fn value(&self) -> Value<'_> {
        T::value(self)
    }
}

impl<T: Param> Param for Option<T> {
    fn value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null, T::value)
    }
}

impl Param for Value<'_> {
    fn value(&self) -> Value<'_> {
        match self {
            Self::Null => Value::Null,
            Self::Flag(flag) => Value::Flag(*flag),
            Self::Integer(number) => Value::Integer(*number),
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            Self::Bytes(bytes) => Value::Bytes(Cow::Borrowed(bytes)),
        }
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => ValueRef::Null,
            Self::Flag(flag) => ValueRef::Integer((*flag).into()),
            Self::Integer(number) => ValueRef::Integer(*number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Bytes(bytes) => ValueRef::Blob(bytes),
        }
        .to_sql(to)
    }
}

/// One row of a result. Both kinds are read as SQLite's values.
pub enum Row<'a> {
    Sqlite(&'a rusqlite::Row<'a>),
    Postgres(&'a tokio_postgres::Row),
}

/// A column's name or place.
pub trait Column: rusqlite::RowIndex + tokio_postgres::row::RowIndex + std::fmt::Display {}

impl Column for usize {}
impl Column for &str {}

impl<'a> Row<'a> {
    pub fn get<T: FromSql>(&self, column: impl Column) -> Result<T> {
        T::column_result(self.cell(column)?).map_err(unreadable)
    }

    pub fn time(&self, column: impl Column) -> Result<Timestamp> {
        Timestamp::from_millisecond(self.get(column)?).map_err(unreadable)
    }

    /// Of text or of a blob, and none for NULL.
    pub fn bytes(&self, column: impl Column) -> Result<&'a [u8]> {
        let bytes = self.cell(column)?.as_bytes_or_null();
        Ok(bytes.map_err(unreadable)?.unwrap_or_default())
    }

    /// As it is, for writing it elsewhere.
    pub fn value(&self, column: impl Column) -> Result<Value<'static>> {
        Ok(match self.cell(column)? {
            ValueRef::Null => Value::Null,
            ValueRef::Integer(number) => Value::Integer(number),
            ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into_owned().into()),
            ValueRef::Blob(bytes) => Value::from(bytes.to_vec()),
            ValueRef::Real(_) => return Err(StoreError::Damaged),
        })
    }

    fn cell(&self, column: impl Column) -> Result<ValueRef<'a>> {
        match *self {
            Self::Sqlite(row) => Ok(row.get_ref(column)?),
            Self::Postgres(row) => Ok(row.try_get::<_, Cell>(column).map_err(unreadable)?.0),
        }
    }
}

fn unreadable(error: impl std::fmt::Display) -> StoreError {
    StoreError::Io(error.to_string())
}

/// A value of PostgreSQL's.
struct Cell<'a>(ValueRef<'a>);

/// Why one could not be read.
type WireError = Box<dyn std::error::Error + Send + Sync>;

impl<'a> wire::FromSql<'a> for Cell<'a> {
    fn from_sql(kind: &Type, raw: &'a [u8]) -> std::result::Result<Self, WireError> {
        Ok(Self(match *kind {
            Type::BOOL => ValueRef::Integer(bool::from_sql(kind, raw)?.into()),
            Type::INT4 => ValueRef::Integer(i32::from_sql(kind, raw)?.into()),
            Type::INT8 => ValueRef::Integer(i64::from_sql(kind, raw)?),
            Type::BYTEA => ValueRef::Blob(raw),
            _ => ValueRef::Text(raw),
        }))
    }

    fn from_sql_null(_: &Type) -> std::result::Result<Self, WireError> {
        Ok(Self(ValueRef::Null))
    }

    fn accepts(kind: &Type) -> bool {
        [Type::BOOL, Type::INT4, Type::INT8, Type::BYTEA, Type::TEXT].contains(kind)
    }
}

/// A condition: the row is that of the route or tenant in this parameter, or of one of that route's
/// tenants. NULL lets all through.
pub(super) fn within(param: &str) -> String {
    format!(
        "(route = coalesce({param}, route) OR substr(route, 1, length({param}) + 1) = {param} || \
         '/')"
    )
}
