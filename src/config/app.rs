//! A route's `title` and `icon`, which name it for people.

use super::branding::{check_name, image};
use super::checker::Checker;
use super::yaml::At;

#[derive(Debug)]
pub struct AppName {
    pub title: String,
    /// A `data:` URL.
    pub icon: Option<String>,
}

impl AppName {
    pub fn check(
        title: Option<At<String>>,
        icon: Option<At<String>>,
        checker: &mut Checker,
    ) -> Option<Self> {
        if let (None, Some(icon)) = (&title, &icon) {
            checker.error(icon.place, "an icon is shown beside a title; add `title`");
        }
        Some(Self {
            title: check_name(title?, checker),
            icon: icon.and_then(|path| image(&path, checker)),
        })
    }
}
