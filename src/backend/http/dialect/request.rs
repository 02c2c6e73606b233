//! The request for one event, and how it is written from the variables.

use minijinja::value::ValueKind;
use minijinja::{Error, ErrorKind, Value};
use percent_encoding::{percent_decode_str, utf8_percent_encode};
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Method, Url};

use super::template::{Template, Templates, URL_ESCAPES, to_text};
use crate::backend::http::client::Request;

/// Named values, in the order of the file.
pub type Fields<T> = Vec<(String, T)>;

/// A part of a JSON body. The body is a TOML table, so no value can change its structure.
#[derive(Clone)]
pub enum Json {
    /// A number or a boolean, as JSON text.
    Literal(String),
    Template(Template),
    Array(Vec<Json>),
    Object(Fields<Json>),
}

#[derive(Clone, Default)]
pub enum Body {
    #[default]
    None,
    Form(Fields<Template>),
    Json(Fields<Json>),
    Xml(Template),
}

#[derive(Clone)]
pub struct RequestTemplate {
    pub method: Method,
    /// What is appended to the path of the back end's URL.
    pub path: Option<Template>,
    /// What is appended to the query of the back end's URL.
    pub query: Fields<Template>,
    pub headers: Vec<(HeaderName, Template)>,
    pub body: Body,
}

impl Default for RequestTemplate {
    fn default() -> Self {
        Self { method: Method::POST, path: None, query: Vec::new(), headers: Vec::new(), body: Body::None }
    }
}

/// Renders the parts of one request.
struct Writer<'a> {
    templates: &'a Templates,
    context: &'a Value,
}

impl Writer<'_> {
    fn text(&self, template: &Template) -> Result<String, Error> {
        Ok(to_text(&self.templates.render(template, self.context)?).into_owned())
    }

    /// Appends fields to a query or a form. A field whose value is `none` is left out.
    fn append_fields(&self, encoded: &mut String, fields: &Fields<Template>) -> Result<(), Error> {
        for (name, template) in fields {
            let value = self.templates.render(template, self.context)?;
            if !value.is_none() {
                if !encoded.is_empty() {
                    encoded.push('&');
                }
                encoded.extend(utf8_percent_encode(name, URL_ESCAPES));
                encoded.push('=');
                encoded.extend(utf8_percent_encode(&to_text(&value), URL_ESCAPES));
            }
        }
        Ok(())
    }

    fn json(&self, json: &Json) -> Result<String, Error> {
        Ok(match json {
            Json::Literal(text) => text.clone(),
            Json::Template(template) => {
                let value = self.templates.render(template, self.context)?;
                match value.kind() {
                    ValueKind::None => "null".to_owned(),
                    ValueKind::Bool => to_text(&value).into_owned(),
                    ValueKind::Number => value
                        .to_string()
                        .parse::<serde_json::Number>()
                        .map_err(|_| ErrorKind::BadEscape)?
                        .to_string(),
                    _ => json_string(&to_text(&value)),
                }
            }
            Json::Array(members) => {
                let members: Vec<String> =
                    members.iter().map(|member| self.json(member)).collect::<Result<_, _>>()?;
                format!("[{}]", members.join(","))
            }
            Json::Object(fields) => self.json_object(fields)?,
        })
    }

    /// Writes a JSON object. A field whose value is `none` is left out.
    fn json_object(&self, fields: &Fields<Json>) -> Result<String, Error> {
        let mut object = String::with_capacity(256);
        object.push('{');
        for (name, json) in fields {
            let value = self.json(json)?;
            if value != "null" {
                object.extend([if object.len() > 1 { "," } else { "" }, &json_string(name), ":", &value]);
            }
        }
        object.push('}');
        Ok(object)
    }
}

fn json_string(text: &str) -> String {
    serde_json::to_string(text).unwrap_or_default()
}

impl RequestTemplate {
    /// Writes the request. Only the path and the query of `url` are added to, so no value can change the host.
    pub fn render(&self, templates: &Templates, context: &Value, url: &Url) -> Result<Request, Error> {
        let writer = Writer { templates, context };
        let mut url = url.clone();
        if let Some(path) = &self.path {
            let path = writer.text(path)?;
            // A segment of dots leads to another path however it is escaped (RFC 3986 5.2.4).
            if path
                .split('/')
                .any(|segment| matches!(&*percent_decode_str(segment).decode_utf8_lossy(), "." | ".."))
            {
                return Err(ErrorKind::BadEscape.into());
            }
            url.set_path(&[url.path().trim_end_matches('/'), &path].concat());
        }
        if !self.query.is_empty() {
            let mut query = url.query().unwrap_or_default().to_owned();
            writer.append_fields(&mut query, &self.query)?;
            url.set_query(Some(&query));
        }
        let mut body = String::new();
        let content_type = match &self.body {
            Body::None => None,
            Body::Form(fields) => {
                writer.append_fields(&mut body, fields)?;
                Some("application/x-www-form-urlencoded")
            }
            Body::Json(fields) => {
                body = writer.json_object(fields)?;
                Some("application/json")
            }
            Body::Xml(template) => {
                body = writer.text(template)?;
                Some("text/xml; charset=utf-8")
            }
        };
        let mut headers =
            HeaderMap::from_iter(content_type.map(|value| (CONTENT_TYPE, HeaderValue::from_static(value))));
        for (name, template) in &self.headers {
            let value = writer.text(template)?;
            if !value.is_empty() {
                headers.insert(name, HeaderValue::try_from(value).map_err(|_| ErrorKind::BadEscape)?);
            }
        }
        Ok(Request { method: self.method.clone(), url, headers, body })
    }
}
