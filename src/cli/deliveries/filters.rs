//! The flags that choose deliveries.

use crate::cli::arguments::scalar;
use crate::cli::output::{self, Stop};
use crate::config::Settings;
use crate::store::Database;
use crate::store::journal::{Filter, Moment, Outcome, Statuses};

/// Which deliveries to list or resend.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct Filters {
    /// The sender's id for the delivery or event
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    delivery_id: Option<String>,
    /// Those that arrived from then on: a time in UTC, or how long ago, like 90m
    #[arg(long, value_name = "TIME", value_parser = scalar::<Moment>)]
    since: Option<Moment>,
    /// Those that arrived until then
    #[arg(long, value_name = "TIME", value_parser = scalar::<Moment>)]
    until: Option<Moment>,
    /// forwarded, rejected, refused, unavailable, duplicate, upstream_error, held or observed
    #[arg(long, value_parser = scalar::<Outcome>)]
    outcome: Option<Outcome>,
    /// What the app last answered, like 404 or 4xx
    #[arg(long, value_parser = scalar::<Statuses>)]
    status: Option<Statuses>,
}

impl Filters {
    /// A route that has left the config may still have deliveries.
    pub fn with_route(
        self,
        route: Option<String>,
        store: Option<&Database>,
        settings: &Settings,
    ) -> output::Outcome<Filter> {
        if let Some(Err(unknown)) = route.as_ref().map(|name| settings.route(name)) {
            let any = Filter {
                route: route.clone(),
                ..Filter::default()
            };
            if store
                .map_or(Ok(Vec::new()), |store| store.search(&any, None, 1))?
                .is_empty()
            {
                return Err(Stop::usage(unknown));
            }
        }
        let Self {
            delivery_id,
            since,
            until,
            outcome,
            status,
        } = self;
        let filter = Filter {
            route,
            delivery_id,
            since,
            until,
            outcome,
            status,
            through: None,
        };
        filter.check().map_err(Stop::Usage)?;
        Ok(filter)
    }
}
