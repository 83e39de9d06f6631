//! What must hold for whatever a program sends: tokens, OAuth clients and MCP messages.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response, header};
use http_body_util::BodyExt;
use hyper::body::Frame;
use serde_json::{Value, json};
use url::Url;

use super::header_lines;
use crate::authn::take_token;
use crate::buffers::Budget;
use crate::grants::authorization_server::{Client, ClientMetadata, UserCode};
use crate::grants::{Token, looks_like_token};
use crate::mcp::{Message, filter_tool_lists};
use crate::proxy::{Body, BodyError, StreamedBody};
use crate::request::{X_API_KEY, basic_credentials, credentials_of, is_loopback};

/// Of header lines: no token is left in them for the app, in any form that a client sends one in.
pub fn token(text: &str) {
    let mut headers = header_lines(text);
    if let Ok(Some(token)) = take_token(&mut headers) {
        drop(Token::parse(token.expose()));
    }
    for name in [header::AUTHORIZATION, X_API_KEY] {
        for value in headers.get_all(name).iter().map(|value| value.as_bytes()) {
            let (user, password) = basic_credentials(value).unwrap_or_default();
            let bearer = credentials_of(value, "bearer").unwrap_or_default();
            assert!(![value, bearer, &user, &password].into_iter().any(looks_like_token));
        }
    }
}

/// Of a registered redirect URI, an asked one and a name, a line each: a code goes only where the
/// client has registered, by HTTPS or on loopback.
pub fn oauth_client(text: &str) {
    drop(Client::from_registered_id(text));
    if let Some(code) = UserCode::parse(text) {
        assert!(UserCode::parse(&code.to_string()).is_some());
    }
    let mut lines = text.splitn(3, '\n');
    let (registered, asked) = (lines.next().unwrap_or_default(), lines.next());
    let metadata = ClientMetadata {
        client_name: lines.next().map(From::from),
        redirect_uris: vec![registered.into()],
    };
    let Ok(registration) = Client::register(metadata) else { return };
    let client = Client::from_registered_id(&registration.id).expect("its own id is read");
    assert_eq!(client.name, registration.name);
    assert!(!client.name.contains(char::is_control));
    let Ok(chosen) = client.redirect_uri(asked) else { return };
    let [mut chosen, registered] =
        [&chosen, registered].map(|uri| Url::parse(uri).expect("it is a URL"));
    if chosen.scheme() != "https" {
        assert!(chosen.host_str().is_some_and(is_loopback));
        chosen.set_port(registered.port()).expect("it has a host");
    }
    assert_eq!(chosen, registered);
}

/// Of header lines, an empty line and a body: a server that takes the last of equal keys, in any
/// case, calls the tool that the rules were applied to.
pub fn mcp_message(text: &str) {
    let (head, body) = text.split_once("\n\n").unwrap_or(("", text));
    let mut request = Request::post("/mcp").body(()).expect("it is a request").into_parts().0;
    request.headers = header_lines(&format!("content-type: application/json\n{head}"));
    let Ok(message) = Message::parse(&request, body.as_bytes()) else { return };
    let Ok(json) = serde_json::from_str::<Value>(body) else { return };
    let members = |object: &Value, name: &str| -> Vec<Value> {
        let all = object.as_object().into_iter().flatten();
        all.filter(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.clone())
            .collect()
    };
    let is_call = |method: &Value| {
        method.as_str().is_some_and(|name| name.eq_ignore_ascii_case("tools/call"))
    };
    if members(&json, "method").iter().any(is_call) {
        let params = members(&json, "params");
        let names: Vec<_> = params.iter().flat_map(|params| members(params, "name")).collect();
        assert_eq!(names, [json!(message.tool.expect("it is a call"))]);
    }
}

/// An event stream is filtered alike however it is cut into pieces, and nothing that comes before
/// a list of tools keeps a closed one in it.
pub fn mcp_tool_list(text: &str) {
    let list = json!({ "result": { "tools": [{ "name": "closed-\u{1}" }, { "name": "open" }] } });
    let stream = Bytes::from(format!("{text}\n\n\ndata: {list}\n\n"));
    let [whole, in_pieces] = [stream.len(), 3].map(|length| {
        let pieces = Pieces(stream.chunks(length).map(|piece| stream.slice_ref(piece)).collect());
        let response = Response::builder()
            .header(header::CONTENT_TYPE, "text/event-stream")
            .body(Body::Streamed(Box::pin(pieces)))
            .expect("it is a response");
        let budget = Arc::<Budget>::default();
        budget.set_limit(usize::MAX);
        let filtered = filter_tool_lists(response, budget, Box::new(|name| name == "open"));
        let (mut body, mut text) =
            (filtered.expect("it is not compressed").into_body(), Vec::new());
        while let Some(frame) = body.frame().now_or_never().expect("no piece waits") {
            text.extend(frame.expect("it is small").into_data().unwrap_or_default());
        }
        text
    });
    assert_eq!(whole, in_pieces);
    assert!(whole.ends_with(b"{\"tools\":[{\"name\":\"open\"}],\"cacheScope\":\"private\"}}\n\n"));
}

struct Pieces(VecDeque<Bytes>);

impl StreamedBody for Pieces {
    fn waits_for_client(&self) -> bool {
        false
    }
}

impl hyper::body::Body for Pieces {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        Poll::Ready(self.0.pop_front().map(|piece| Ok(Frame::data(piece))))
    }
}
