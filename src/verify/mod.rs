//! From a request, secrets and a time to a verdict, and from a failure to its cause.
//! Nothing here reads a clock or does I/O.

mod claims;
mod delivery;
mod diagnose;
mod examine;
mod failure;
mod identity;
mod label;
mod matching;
mod remedy;
mod respell;
mod test_mark;
mod timing;
mod verified;
mod verifier;

pub use claims::WantedKey;
pub use delivery::{Delivery, Via};
pub use diagnose::{Budget, Neighbour, OverBudget};
pub use examine::Examined;
pub use failure::{Cause, Failure, Reason};
pub use identity::{Mark, Signed, UnsignedId};
pub use label::{Label, shown_id};
pub use remedy::Site;
pub use respell::indent_json;
pub use test_mark::{TEST_PROOF, test_proof};
pub use verified::{Receipt, Verified};
pub use verifier::{Rejected, Verifier};

#[cfg(test)]
mod tests;
