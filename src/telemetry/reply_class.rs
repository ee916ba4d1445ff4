//! The app's answers, as they are counted.

use crate::input::choice;

choice! {
    /// How the app has answered an attempt.
    ReplyClass {
        Success = "2xx",
        Redirect = "3xx",
        ClientError = "4xx",
        ServerError = "5xx",
        NoAnswer = "none",
    }
}

impl ReplyClass {
    pub fn of(status: Option<u16>) -> Self {
        match status {
            Some(..300) => Self::Success,
            Some(300..400) => Self::Redirect,
            Some(400..500) => Self::ClientError,
            Some(500..) => Self::ServerError,
            None => Self::NoAnswer,
        }
    }
}
