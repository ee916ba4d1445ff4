//! `[tls.acme]`: its settings, what is written down of certificates, and what a listener serves of
//! that.

mod record;
mod settings;
mod standing;

pub use record::{Account, Entry, Failure, Issued, Order, Record};
pub use settings::{AcmeSettings, Contact, Directory, Domain};
pub use standing::{ALPN, Standing};
