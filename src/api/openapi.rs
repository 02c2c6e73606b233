//! `/openapi.json`, which describes the API.
//!
//! The description is generated from the `utoipa` attributes and the comments on the handlers and their types.
//! Only a test generates it, and the server sends the committed result, because `utoipa` is slow to compile.
//! After changing the API, run `UPDATE_OPENAPI=1 cargo test openapi`.

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

const DESCRIPTION: &str = include_str!("openapi.json");

pub async fn show() -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], DESCRIPTION)
}

#[cfg(test)]
mod tests {
    use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
    use utoipa::{Modify, OpenApi};

    use crate::api::{
        dialogues, metrics, phone, records, restcomm, routes, status, subscribers, trace, trends,
    };

    #[derive(OpenApi)]
    #[openapi(
        info(title = "ussid", description = "Network-initiated USSD over IMS, with registrations and dialogue records."),
        paths(dialogues::start, dialogues::send_message, dialogues::list, dialogues::show, dialogues::release, subscribers::show, restcomm::push, records::list, trace::show, trace::set, trace::stop, dialogues::steps, phone::press, status::show, trends::show, routes::show, metrics::metrics, status::ready, status::health),
        modifiers(&ApiDoc),
        security(("bearer" = []))
    )]
    struct ApiDoc;

    impl Modify for ApiDoc {
        /// Adds the bearer scheme that the operations name as their security.
        fn modify(&self, description: &mut utoipa::openapi::OpenApi) {
            let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
            description.components.get_or_insert_default().add_security_scheme("bearer", bearer);
        }
    }

    #[test]
    fn the_committed_description_is_what_the_handlers_declare() {
        let generated = ApiDoc::openapi().to_pretty_json().unwrap() + "\n";
        if std::env::var_os("UPDATE_OPENAPI").is_some() {
            std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/src/api/openapi.json"), &generated).unwrap();
            return;
        }
        assert!(
            generated == super::DESCRIPTION,
            "it is out of date: run `UPDATE_OPENAPI=1 cargo test openapi`"
        );
    }
}
