//! Signatures that come wrapped: in a token, in a message of SNS's, or as RFC 9421 has them.

mod binding;
pub mod http_signature;
mod jose;
mod opening;
mod sealing;
pub mod sns;
