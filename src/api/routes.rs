//! `/v1/routes`: how the dialogues of each route ended in a period, and where subscribers left them.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use axum::http::Uri;
use serde::Serialize;

use super::history::{DAY, HOUR, subtract};
use super::input::Parameters;
use super::problem::Problem;
use super::snapshot::Snapshot;
use super::state::Api;
use crate::bridge::{ByScreens, DEPARTURES, Statistics};

/// This server's dialogues that ended between two times.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct RouteReport {
    /// The start of the period. An hour may begin up to 5 minutes early, and a day up to an hour early.
    since: String,
    /// The server's time.
    until: String,
    /// When the server started. No period begins before then.
    started_at: String,
    /// The routes that had any dialogue, busiest first.
    routes: Vec<RouteCounts>,
}

/// The counts of one route.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct RouteCounts {
    /// The route's `code`, or `none` if no route matched, or `push`.
    route: String,
    direction: &'static str,
    /// The dialogues that ended or were refused.
    dialogues: u64,
    /// The same dialogues by outcome.
    outcomes: BTreeMap<&'static str, u64>,
    /// For each of the outcomes `released`, `user-timeout` and `superseded`, how many subscribers left after
    /// 0, 1, 2 and more screens. The last of the 11 counts is for 10 screens or more.
    departures: BTreeMap<&'static str, Vec<u64>>,
}

/// Returns each route's volume and outcomes on this server, and the screens at which subscribers left.
#[cfg_attr(test, utoipa::path(get, path = "/v1/routes", operation_id = "showRoutes", tag = "status", params(
    ("period" = Option<String>, Query, description = "`hour`, which is the default, `day`, or `all` for the time since the server started"),
), responses(
    (status = 200, description = "The counts", body = RouteReport),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn show(State(api): State<Api>, uri: Uri) -> Result<Json<RouteReport>, Problem> {
    let period = Parameters::read(&uri, &["period"])?.get("period", |name| match name {
        "hour" => Ok(Some(HOUR)),
        "day" => Ok(Some(DAY)),
        "all" => Ok(None),
        _ => Err("must be hour, day or all"),
    })?;
    let snapshot = Snapshot::take(&api).await?;
    let history = api.history();
    let baseline = history.baseline(period.unwrap_or(Some(HOUR)));
    Ok(Json(RouteReport {
        since: snapshot.time_of(baseline.at),
        until: snapshot.time_of(snapshot.clock.instant),
        started_at: snapshot.time_of(history.start.at),
        routes: counts_between(&baseline.totals, &snapshot.statistics),
    }))
}

fn counts_between(earlier: &Statistics, later: &Statistics) -> Vec<RouteCounts> {
    let mut by_route = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (key @ (direction, route, outcome), total) in &later.ended {
        let count = total.saturating_sub(*earlier.ended.get(key).unwrap_or(&0));
        if count > 0 {
            by_route.entry((*direction, route)).or_default().insert(outcome.name(), count);
        }
    }
    let mut routes = Vec::from_iter(by_route.into_iter().map(|((direction, route), outcomes)| {
        let departures = DEPARTURES.map(|outcome| {
            let key = (direction, route.clone(), outcome);
            let read = |totals: &Statistics| -> ByScreens {
                totals.departures.get(&key).copied().unwrap_or_default()
            };
            (outcome.name(), subtract(&read(later), &read(earlier)))
        });
        RouteCounts {
            route: route.to_string(),
            direction: direction.name(),
            dialogues: outcomes.values().sum(),
            outcomes,
            departures: departures.into(),
        }
    }));
    routes.sort_by_key(|route| std::cmp::Reverse(route.dialogues));
    routes
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::bridge::{Direction, Record};
    use crate::ussd::Outcome;

    fn end(totals: &mut Statistics, route: &str, outcome: Outcome, steps: u32) {
        let record = Record { steps, ..Record::open(0, Direction::User, "+1".into(), &mut rand::rng()) };
        totals.count_end(&record, route.into(), outcome);
    }

    #[test]
    fn departures_are_counted_up_to_10_screens_and_only_within_the_period() {
        let mut totals = Statistics::default();
        end(&mut totals, "*1#", Outcome::Completed, 1);
        end(&mut totals, "*3#", Outcome::Released, 2);
        let earlier = totals.clone();
        end(&mut totals, "*2#", Outcome::Completed, 1);
        for steps in [0, 2, 9, 10, u32::MAX] {
            end(&mut totals, "*3#", Outcome::Released, steps);
        }
        end(&mut totals, "*3#", Outcome::UserTimeout, 1);
        end(&mut totals, "*3#", Outcome::BackendTimeout, 1);
        let routes = counts_between(&earlier, &totals);
        assert_eq!(Vec::from_iter(routes.iter().map(|counts| &counts.route)), ["*3#", "*2#"]);
        assert_eq!(
            json!(routes[0]),
            json!({
                "route": "*3#", "direction": "user-initiated", "dialogues": 7,
                "outcomes": {"released": 5, "user-timeout": 1, "backend-timeout": 1},
                "departures": {
                    "released": [1, 0, 1, 0, 0, 0, 0, 0, 0, 1, 2],
                    "user-timeout": [0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0],
                    "superseded": [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
                },
            })
        );
    }
}
