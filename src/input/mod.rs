//! Reads what people write: text in the encodings editors save, TOML, durations, sizes and dates.

mod comments;
mod disk;
mod document;
mod pick;
mod problem;
mod scalars;
mod spelling;
pub mod tenant;
pub mod text;
mod units;

pub use disk::{Disk, Feed, Unread, is_clutter};
pub use document::{
    Field, Key, Named, Node, OneOrMany, Reader, Scalar, Setting, key_name, read_document,
    salvage_document,
};
pub(crate) use document::{choice, section};
pub use pick::{NotPicked, pick};
pub use problem::{Place, Problem, Problems, nearest, suggestion};
pub use scalars::{Count, Name, Network, Refusal, Success};
pub use spelling::Spelling;
pub use units::{Size, Span, Window};
