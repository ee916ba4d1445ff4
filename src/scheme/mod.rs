//! How a sender signs, as data: where the signature is, which bytes it covers, and with what key.

mod algorithm;
mod catalog;
mod compile;
mod compiled;
mod definition;
mod distinct;
pub mod handshake;
mod headers;
mod json;
mod key;
mod oddities;
mod recognize;
mod request;
mod resign;
mod sign;
mod template;

pub use algorithm::{Algorithm, Key};
pub use catalog::Catalog;
pub use compiled::{Scheme, Variant};
pub use definition::{Checked, Definition, Evidence, Handshake, TimeFormat};
pub use distinct::DistinctPart;
pub use headers::HeaderFault;
pub use key::{KeyEncoding, KeyFormat, KeyKind, Material, random_bytes};
pub use oddities::{split_origin, toggle_port};
pub use recognize::recognize;
pub use request::{Claims, Message, Request, Signature, Stamp};
pub use sign::Draft;
