//! `/v1/phone`: operates the console's phone, which is a simulated handset that uses the server's real SIP
//! port.

use axum::body::Body;
use axum::extract::State;
use axum::{Extension, Json};
use tokio::sync::oneshot;

use super::audit::Topic;
use super::caller::Caller;
use super::input;
use super::problem::Problem;
use super::state::Api;
use super::test_phones::{Display, Press};

/// Dials, answers or hangs up on a test number's phone, and returns the display.
///
/// The phone stays registered while it is in use.
#[cfg_attr(test, utoipa::path(post, path = "/v1/phone", operation_id = "usePhone", request_body = Press, responses(
    (status = 200, description = "Its display", body = Display),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn press(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    body: Body,
) -> Result<Json<Display>, Problem> {
    let press: Press = input::json(body).await?;
    let settings = api.current_settings();
    let number =
        settings.numbering.parse(&press.number).ok().filter(|number| settings.test_numbers.contains(number));
    let number =
        number.ok_or(Problem::new(403, "unauthorized", "this number is not in http.test_numbers"))?;
    let phone = api
        .phones
        .switch_on(number)
        .map_err(|error| Problem::new(503, "unavailable", format!("the phone cannot start: {error}")))?;
    // The console reads the display several times a second, and that is no action.
    if press.send.is_some() || press.hang_up == Some(true) {
        caller.log_action(Topic::TestPhone, "use the test phone");
    }
    let (display_sender, display) = oneshot::channel();
    let _ = phone.send((press, display_sender)).await;
    display.await.map(Json).map_err(|_| Problem::new(503, "unavailable", "the phone is switching off"))
}
