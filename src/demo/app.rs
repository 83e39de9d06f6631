//! An app with no sign-in of its own, which shows the headers that it gets.

use http::StatusCode;
use http::request::Parts;
use serde::Serialize;

use crate::pages::{Page, PageContext, Pages};
use crate::request::Reply;

#[derive(Serialize)]
struct View<'a> {
    section: &'a str,
    signed_in: bool,
    headers: Vec<(&'a str, &'a str)>,
}

impl Page for View<'_> {
    const TEMPLATE: &'static str = "app.html";
}

pub fn answer(pages: &Pages, head: &Parts) -> Reply {
    let added = head.headers.iter().filter(|(name, _)| name.as_str().starts_with("x-"));
    let mut headers: Vec<_> =
        added.map(|(name, value)| (name.as_str(), value.to_str().unwrap_or_default())).collect();
    headers.sort_unstable();
    let section = head.uri.path().split('/').nth(1).unwrap_or_default();
    pages.render(
        StatusCode::OK,
        &View { section, signed_in: head.headers.contains_key("x-forwarded-user"), headers },
        PageContext::default(),
    )
}
