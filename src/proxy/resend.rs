//! What it takes to send a request without a body once more.

use http::{Extensions, HeaderName, HeaderValue, Method, Request, Uri, Version};

/// Nearly every copy is dropped unused. So the headers are kept as one run of bytes, which costs
/// less than a copy of their map.
pub struct RequestCopy {
    method: Method,
    uri: Uri,
    version: Version,
    /// These hold the spelling of a WebSocket handshake's header names.
    extensions: Extensions,
    /// Names and values in turn, each followed by a line feed, which neither can contain.
    headers: Vec<u8>,
}

impl RequestCopy {
    pub fn of<B>(request: &Request<B>) -> Self {
        let mut headers = Vec::with_capacity(1024);
        for (name, value) in request.headers() {
            for part in [name.as_str().as_bytes(), value.as_bytes()] {
                headers.extend_from_slice(part);
                headers.push(b'\n');
            }
        }
        let (method, uri) = (request.method().clone(), request.uri().clone());
        Self {
            method,
            uri,
            version: request.version(),
            extensions: request.extensions().clone(),
            headers,
        }
    }

    pub fn into_request<B: Default>(self) -> Option<Request<B>> {
        let mut request = Request::default();
        let mut parts = self.headers.split(|&byte| byte == b'\n');
        while let (Some(name), Some(value)) = (parts.next(), parts.next()) {
            let (name, value) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value));
            request.headers_mut().try_append(name.ok()?, value.ok()?).ok()?;
        }
        *request.method_mut() = self.method;
        *request.uri_mut() = self.uri;
        *request.version_mut() = self.version;
        *request.extensions_mut() = self.extensions;
        Some(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_has_every_field_in_its_order() {
        let request = Request::put("/a?b")
            .version(Version::HTTP_2)
            .header("x-twice", "1")
            .header("empty", "")
            .extension(7_u8)
            .header("x-twice", &b"\xff\t2"[..])
            .body(())
            .unwrap();
        let copy = RequestCopy::of(&request).into_request::<()>().unwrap();
        assert_eq!(format!("{copy:?}"), format!("{request:?}"));
        assert_eq!(copy.extensions().get(), Some(&7_u8));
    }
}
