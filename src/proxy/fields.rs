//! Where the header fields for an app go: into the bytes of an HTTP/1 head, or into a map for HTTP/2
//! and forward-auth. `AppHeaders::write` decides which they are, for all three.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::session::ReadyHeaders;

pub trait Fields {
    /// One of the client's, whose name may come again.
    fn add(&mut self, name: &HeaderName, value: &HeaderValue);

    /// One of Doorward's. Only a map can replace or remove an earlier one.
    fn set(&mut self, name: &HeaderName, value: Option<&HeaderValue>);

    fn set_all(&mut self, ready: &ReadyHeaders) {
        for (name, value) in &ready.fields {
            self.set(name, Some(value));
        }
    }

    /// One `Cookie` field, unless there are no pairs. That also joins the fields that HTTP/2 splits
    /// it into (RFC 9113 §8.2.3).
    fn set_cookies<'p>(&mut self, pairs: impl Iterator<Item = &'p [u8]>);
}

impl Fields for HeaderMap {
    fn add(&mut self, name: &HeaderName, value: &HeaderValue) {
        self.append(name, value.clone());
    }

    fn set(&mut self, name: &HeaderName, value: Option<&HeaderValue>) {
        match value {
            Some(value) => self.insert(name, value.clone()),
            None => self.remove(name),
        };
    }

    fn set_cookies<'p>(&mut self, pairs: impl Iterator<Item = &'p [u8]>) {
        let joined = pairs.collect::<Vec<_>>().join(&b"; "[..]);
        if let Ok(joined) = HeaderValue::try_from(joined)
            && !joined.is_empty()
        {
            self.insert(header::COOKIE, joined);
        }
    }
}
