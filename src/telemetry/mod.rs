//! What the operator sees: metrics, logs, recent failures, and the health of each route.

mod advice;
pub mod changes;
mod explanation;
mod exposition;
mod fleet;
mod gauges;
mod health;
mod history;
mod lasting;
pub mod log;
mod metrics;
mod objections;
mod occurrence;
mod reply_class;
mod report;
mod retirement;
mod series;
mod stats;
mod tally;
mod trouble;
mod untaken;
mod unwatched;
mod usage;

pub use fleet::{Fleet, disagreements};
pub use gauges::Gauges;
pub use history::FailureRecord;
pub use lasting::Past;
pub use metrics::render_metrics;
pub use objections::Evidence;
pub use occurrence::Occurrence;
pub use reply_class::ReplyClass;
pub use report::{Advice, Report, RouteReport, SecretReport, Urgency};
pub use retirement::{Need, Observation};
pub use series::{Counter, RECENT_MINUTES, Series};
pub use stats::{FailedRequest, Process, RouteTelemetry};
pub use trouble::Trouble;
