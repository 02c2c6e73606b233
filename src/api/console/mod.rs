//! Serves the web console's static files, which are compiled into the binary.
//!
//! The files hold no data, so they are served without a token. The scripts fetch all data from the API.

use axum::Router;
use axum::http::header;
use axum::routing::get;

/// The policy lets the page load only the console's own files and call only this server. It also forbids
/// framing the page, and making markup from strings.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const JAVASCRIPT: &str = "text/javascript; charset=utf-8";
/// The path, content type and text of each file.
const FILES: [(&str, &str, &str); 11] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/console/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/console/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/console/main.js", JAVASCRIPT, include_str!("main.js")),
    ("/console/common.js", JAVASCRIPT, include_str!("common.js")),
    ("/console/overview.js", JAVASCRIPT, include_str!("overview.js")),
    ("/console/chart.js", JAVASCRIPT, include_str!("chart.js")),
    ("/console/routes.js", JAVASCRIPT, include_str!("routes.js")),
    ("/console/records.js", JAVASCRIPT, include_str!("records.js")),
    ("/console/dialogues.js", JAVASCRIPT, include_str!("dialogues.js")),
    ("/console/phone.js", JAVASCRIPT, include_str!("phone.js")),
];

/// Builds a router with a route for each file.
pub fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |router, (path, content_type, text)| {
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get(async move || (headers, text)))
    })
}
