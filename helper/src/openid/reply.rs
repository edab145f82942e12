//! What a provider's endpoint answered, read with leniency. Nothing here decides who somebody is.

use std::time::Duration;

use libpveauth::{Error, Result, limits};
use serde_json::{Map, Value};

use crate::http::{self, Failure, Response, StatusCode};

pub struct Reply {
    pub status: StatusCode,
    pub retry_after: Option<Duration>,
    /// `None` unless the body is a JSON object, whatever type it is said to have.
    fields: Option<Map<String, Value>>,
}

impl Reply {
    /// Fails if the provider says that it is in trouble.
    pub fn read(response: &Response<Vec<u8>>) -> Result<Self, Failure> {
        let body = response.body();
        let reply = Self {
            status: response.status(),
            retry_after: http::retry_after(response),
            fields: serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body)).ok(),
        };
        match reply.error() {
            Some("server_error" | "temporarily_unavailable") => Err(Failure::Passing(reply.as_error())),
            Some("authorization_pending" | "slow_down") => Ok(reply),
            _ if reply.status.is_server_error() => Err(Failure::Passing(reply.as_error())),
            _ => Ok(reply),
        }
    }

    fn field(&self, name: &str) -> Option<&Value> {
        self.fields.as_ref()?.get(name)
    }

    /// `None` for null and for an empty text, too.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.field(name)?.as_str().filter(|text| !text.is_empty())
    }

    /// As [`Self::text`], but it may come as a number.
    pub fn text_or_number(&self, name: &str) -> Option<String> {
        let number = || self.field(name)?.as_number().map(ToString::to_string);
        self.text(name).map(str::to_owned).or_else(number)
    }

    /// `None` unless it is a time above zero.
    pub fn seconds(&self, name: &str) -> Option<Duration> {
        let seconds = self.text_or_number(name)?.trim().parse().ok()?;
        Duration::try_from_secs_f64(seconds).ok().filter(|time| !time.is_zero())
    }

    /// The texts in a list. A single text counts as a list.
    pub fn list(&self, name: &str) -> Vec<&str> {
        match self.field(name) {
            Some(Value::Array(list)) => list.iter().filter_map(Value::as_str).collect(),
            _ => self.text(name).into_iter().collect(),
        }
    }

    /// OAuth's code for a refusal. It comes with all kinds of status, 200 among them.
    pub fn error(&self) -> Option<&str> {
        self.text("error").or_else(|| self.text("error_code").filter(|_| !self.status.is_success()))
    }

    pub fn is_rate_limit(&self) -> bool {
        self.status == StatusCode::TOO_MANY_REQUESTS
            || matches!(self.error(), Some("slow_down" | "rate_limit_exceeded"))
    }

    pub fn is_success(&self) -> bool {
        self.status.is_success() && self.error().is_none() && self.fields.is_some()
    }

    /// The reply itself, if it is a success.
    pub fn successful(self) -> Result<Self> {
        if self.is_success() { Ok(self) } else { Err(self.as_error()) }
    }

    pub fn into_fields(self) -> Map<String, Value> {
        self.fields.unwrap_or_default()
    }

    /// Why this is no success, in the provider's words where it has any.
    pub fn as_error(&self) -> Error {
        if self.is_rate_limit() {
            return http::too_many_requests(self.status, self.retry_after);
        }
        Error::unreachable(match (self.error(), self.text("error_description")) {
            (Some(error), Some(description)) => quote(&format!("{error}: {description}")),
            (Some(error), None) => quote(error),
            (None, _) if self.status.is_success() => "the reply is not a JSON object".to_owned(),
            (None, _) => format!("HTTP status {}", self.status),
        })
    }
}

/// Makes text from a provider fit for a log line or a terminal.
pub fn quote(text: &str) -> String {
    text.chars()
        .take(limits::QUOTED_PROVIDER_CHARACTERS)
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}
