//! Ties the data of a page to its template.

use serde::Serialize;

pub trait Page: Serialize {
    const TEMPLATE: &'static str;
}

macro_rules! pages {
    ($($page:ty => $template:literal,)*) => {$(
        impl Page for $page {
            const TEMPLATE: &'static str = $template;
        }
    )*};
}

pub(super) use pages;
