//! An OpenID provider just large enough for the demo. It signs in whoever asks, as anyone.

use std::error::Error;
use std::time::Duration;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use http::request::Parts;
use http::{Method, StatusCode};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use moka::sync::Cache;
use serde::Serialize;
use serde_json::{Value, json};

use crate::clock::Time;
use crate::pages::{self, Page, PageContext, Pages};
use crate::request::{Params, Reply, with_query};
use crate::secret::{digest, random_text};

#[derive(Serialize)]
struct Person {
    id: &'static str,
    name: &'static str,
    groups: &'static [&'static str],
}

const PEOPLE: [Person; 3] = [
    Person { id: "ana", name: "Ana", groups: &["staff", "admins"] },
    Person { id: "bo", name: "Bo", groups: &["staff"] },
    Person { id: "cy", name: "Cy", groups: &[] },
];

#[derive(Serialize)]
struct People<'a> {
    people: &'a [Person],
    /// The authorization request, to be posted back with the choice.
    request: Vec<(&'a str, &'a str)>,
}

impl Page for People<'_> {
    const TEMPLATE: &'static str = "people.html";
}

pub struct Provider {
    issuer: String,
    callback: String,
    client_secret: String,
    key: EncodingKey,
    jwks: Value,
    /// From a code to its PKCE challenge and its claims.
    codes: Cache<String, (String, Value)>,
    pages: Pages,
}

impl Provider {
    pub fn new(issuer: &str, callback: &str, client_secret: &str) -> Result<Self, Box<dyn Error>> {
        let key = EncodingKey::from_ec_der(
            EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?.to_pkcs8v1()?.as_ref(),
        );
        Ok(Self {
            issuer: issuer.into(),
            callback: callback.into(),
            client_secret: client_secret.into(),
            jwks: json!({ "keys": [Jwk::from_encoding_key(&key, Algorithm::ES256)?] }),
            codes: Cache::builder()
                .max_capacity(1000)
                .time_to_live(Duration::from_secs(60))
                .build(),
            pages: Pages::with("Demo provider", "", "/", &Default::default(), super::TEMPLATES),
            key,
        })
    }

    pub fn answer(&self, head: &Parts, params: &Params) -> Reply {
        let json = |value: &Value| Some(pages::json(StatusCode::OK, value));
        let reply = match (&head.method, head.uri.path()) {
            (&Method::GET, "/.well-known/openid-configuration") => json(&json!({
                "issuer": self.issuer,
                "authorization_endpoint": format!("{}/authorize", self.issuer),
                "token_endpoint": format!("{}/token", self.issuer),
                "jwks_uri": format!("{}/jwks", self.issuer),
                "token_endpoint_auth_methods_supported": ["client_secret_post"],
            })),
            (&Method::GET, "/jwks") => json(&self.jwks),
            (&Method::GET, "/authorize") => {
                let request = ["state", "nonce", "code_challenge"]
                    .map(|name| (name, params.get(name).unwrap_or_default()));
                Some(self.pages.render(
                    StatusCode::OK,
                    &People { people: &PEOPLE, request: request.into() },
                    PageContext::default(),
                ))
            }
            (&Method::POST, "/authorize") => self.authorize(params),
            (&Method::POST, "/token") => self.token(params).as_ref().and_then(json),
            _ => None,
        };
        reply.unwrap_or_else(|| {
            pages::json(StatusCode::BAD_REQUEST, &json!({ "error": "invalid_grant" }))
        })
    }

    fn authorize(&self, params: &Params) -> Option<Reply> {
        let person = PEOPLE.iter().find(|person| Some(person.id) == params.get("person"))?;
        let (code, now) = (random_text::<24>(), Time::system().secs());
        let claims = json!({
            "iss": self.issuer, "aud": "demo", "iat": now, "exp": now + 300, "nonce": params.get("nonce")?,
            "sub": person.id, "name": person.name, "preferred_username": person.id, "groups": person.groups,
            "email": format!("{}@example.com", person.id), "email_verified": true,
        });
        self.codes.insert(code.clone(), (params.get("code_challenge")?.into(), claims));
        Some(pages::redirect(
            &Method::POST,
            &with_query(&self.callback, &[("code", &code), ("state", params.get("state")?)]),
        ))
    }

    fn token(&self, params: &Params) -> Option<Value> {
        let (challenge, claims) = self.codes.remove(params.get("code")?)?;
        if params.get("client_secret")? != self.client_secret
            || digest(params.get("code_verifier")?) != challenge
        {
            return None;
        }
        let id_token =
            jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &self.key).ok()?;
        Some(
            json!({ "access_token": random_text::<24>(), "token_type": "Bearer", "id_token": id_token }),
        )
    }
}
