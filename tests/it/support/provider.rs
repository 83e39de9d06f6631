//! A stand-in provider that signs in whoever comes, and that tests can make misbehave.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use doorward::internals::Clock;
use http::{HeaderMap, Request};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use jsonwebtoken::Algorithm;
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::keys::{Key, base64url};
use super::server::{self, Answer, answer};
use super::{form, query};

pub struct Provider {
    pub issuer: String,
    /// Lock this to hold up the token endpoint.
    pub gate: tokio::sync::Mutex<()>,
    clock: Clock,
    state: Mutex<State>,
}

type Hook<A, R> = Box<dyn Fn(&A) -> R + Send>;

/// The four `Value`s are laid over the usual answers, and a null in them removes a field.
pub struct State {
    pub user: Value,
    pub id_token: Value,
    pub userinfo: Value,
    pub metadata: Value,
    pub tokens: Value,
    pub key: Key,
    pub published: Vec<Value>,
    /// Makes the ID token from its claims, in place of `key`.
    pub forge: Option<Hook<Value, String>>,
    /// Answers in place of the provider, when it returns something.
    pub intercept: Option<Hook<Call, Option<Answer>>>,
    pub down: bool,
    /// Without this there are no refresh tokens. Each works once.
    pub refreshes: bool,
    pub live_refresh_tokens: HashSet<String>,
    pub calls: Vec<Call>,
    codes: HashMap<String, Call>,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub path: String,
    pub params: HashMap<String, String>,
    pub headers: HeaderMap,
}

impl Call {
    pub fn param(&self, name: &str) -> Option<&str> {
        self.params.get(name).map(String::as_str)
    }
}

pub fn overlay(mut base: Value, patch: &Value) -> Value {
    let fields = base.as_object_mut().unwrap();
    fields.extend(patch.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    base
}

impl Provider {
    pub async fn start(clock: Clock) -> Arc<Self> {
        let slot = Arc::new(OnceLock::<Arc<Self>>::new());
        let late = slot.clone();
        let address =
            server::http(move |request, _| late.get().unwrap().clone().answer(request)).await;
        let key = Key::new("first", Algorithm::ES256);
        let state = State {
            user: json!({
                "sub": "ana", "email": "ana@example.com", "email_verified": true, "name": "Ana Lima",
                "preferred_username": "ana", "groups": ["staff"],
            }),
            id_token: json!({}),
            userinfo: json!({}),
            metadata: json!({}),
            tokens: json!({}),
            published: vec![key.jwk()],
            key,
            forge: None,
            intercept: None,
            down: false,
            refreshes: false,
            live_refresh_tokens: HashSet::new(),
            calls: Vec::new(),
            codes: HashMap::new(),
        };
        slot.get_or_init(|| {
            Self {
                issuer: format!("http://{address}"),
                gate: Default::default(),
                clock,
                state: state.into(),
            }
            .into()
        })
        .clone()
    }

    pub fn set(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn rotate(&self, key: Key) {
        let mut state = self.set();
        (state.published, state.key) = (vec![key.jwk()], key);
    }

    pub fn calls(&self, path: &str) -> Vec<Call> {
        self.set().calls.iter().filter(|call| call.path.ends_with(path)).cloned().collect()
    }

    pub fn last(&self, path: &str) -> Call {
        self.calls(path).pop().unwrap_or_else(|| panic!("{path} was never called"))
    }

    pub fn refresh_count(&self) -> usize {
        self.calls("token").iter().filter(|call| call.params.contains_key("refresh_token")).count()
    }

    pub fn now(&self) -> u64 {
        self.clock.now().secs()
    }

    /// A fresh token of this provider for this client, with `claims` laid over.
    pub fn token(&self, claims: Value) -> String {
        self.set().key.sign(&overlay(self.base_claims(), &claims))
    }

    fn base_claims(&self) -> Value {
        json!({ "iss": self.issuer, "aud": "doorward", "iat": self.now(), "exp": self.now() + 300 })
    }

    pub async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Answer {
        let (head, body) = request.into_parts();
        let body = String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap();
        let call = Call {
            path: head.uri.path().into(),
            params: query(head.uri.query().unwrap_or(&body)),
            headers: head.headers,
        };
        self.set().calls.push(call.clone());
        if call.path.ends_with("token") {
            drop(self.gate.lock().await);
        }

        let mut state = self.set();
        if let Some(answer) = state.intercept.as_ref().and_then(|intercept| intercept(&call)) {
            return answer;
        }
        match call.path.rsplit('/').next().unwrap() {
            _ if state.down => answer(503, "down"),
            "openid-configuration" => answer(200, overlay(self.metadata(), &state.metadata)),
            "jwks" => answer(200, json!({ "keys": state.published })),
            "authorize" => authorize(&mut state, call),
            "token" | "access_token" => self.issue(&mut state, &call),
            "userinfo" | "user" | "me" if call.headers.contains_key("authorization") => {
                answer(200, overlay(state.user.clone(), &state.userinfo))
            }
            "revoke" => answer(200, state.live_refresh_tokens.remove(&call.params["token"])),
            _ => answer(404, ""),
        }
    }

    fn metadata(&self) -> Value {
        let at = |path| format!("{}/{path}", self.issuer);
        json!({
            "issuer": self.issuer, "authorization_endpoint": at("authorize"), "token_endpoint": at("token"),
            "userinfo_endpoint": at("userinfo"), "jwks_uri": at("jwks"), "revocation_endpoint": at("revoke"),
        })
    }

    fn issue(&self, state: &mut State, call: &Call) -> Answer {
        let asked = call.param("code").and_then(|code| state.codes.remove(code)).filter(|asked| {
            let challenge =
                call.param("code_verifier").map(|verifier| base64url(Sha256::digest(verifier)));
            asked.param("code_challenge") == challenge.as_deref()
                && asked.params["redirect_uri"] == call.params["redirect_uri"]
        });
        if asked.is_none()
            && !call
                .param("refresh_token")
                .is_some_and(|token| state.live_refresh_tokens.remove(token))
        {
            return answer(400, json!({ "error": "invalid_grant" }));
        }
        let own = json!({ "nonce": asked.as_ref().and_then(|asked| asked.param("nonce")), "sid": "provider-session" });
        let claims =
            [&state.user, &own, &state.id_token].into_iter().fold(self.base_claims(), overlay);
        let serial = state.calls.len();
        let refresh_token = state.refreshes.then(|| format!("refresh-token-{serial}"));
        state.live_refresh_tokens.extend(refresh_token.clone());
        let tokens = json!({
            "access_token": format!("access-token-{serial}"), "token_type": "Bearer", "expires_in": 400, "refresh_token": refresh_token,
            "id_token": state.forge.as_ref().map_or_else(|| state.key.sign(&claims), |forge| forge(&claims)),
        });
        answer(200, overlay(tokens, &state.tokens))
    }
}

fn authorize(state: &mut State, call: Call) -> Answer {
    let code = format!("one-time-code-{}", state.calls.len());
    let location = format!(
        "{}?{}",
        call.params["redirect_uri"],
        form(&[("code", &code), ("state", &call.params["state"])])
    );
    state.codes.insert(code, call);
    http::Response::builder().status(302).header("location", location).body("".into()).unwrap()
}
