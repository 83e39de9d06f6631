//! A stand-in for a device with one passkey. The interop tests use Chromium's.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use parking_lot::Mutex;

use super::browser::Reply;
use super::keys::base64url;
use super::*;

const PRESENT: u8 = 1;
const VERIFIED: u8 = 4;
const HAS_KEY: u8 = 64;

pub struct Authenticator {
    key: EcdsaKeyPair,
    pub origin: &'static str,
    pub verifies_user: bool,
    pub user_handle: Mutex<Value>,
}

/// A passkey form, ready to be sent.
#[derive(Clone)]
pub struct Answer {
    action: String,
    fields: Vec<(String, String)>,
}

impl Authenticator {
    pub fn new() -> Self {
        let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap();
        Self {
            key,
            origin: "https://app.example.com",
            verifies_user: true,
            user_handle: Mutex::default(),
        }
    }

    /// One whose passkey a fixture has.
    pub fn saved(pkcs8: &[u8], user_handle: Value) -> Self {
        let key = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_ASN1_SIGNING, pkcs8).unwrap();
        Self { key, user_handle: user_handle.into(), ..Self::new() }
    }

    /// Does what the page's script would, but uses its key even if the page lists only others.
    pub fn answer(&self, page: &Reply) -> Answer {
        let text = page.text();
        let form = text
            .split("<form")
            .find(|form| form.contains("data-passkey="))
            .unwrap_or_else(|| panic!("no passkey form in {text}"));
        let attribute = |text: &str, name: &str| {
            Some(
                text.split_once(&format!("{name}=\""))?
                    .1
                    .split('"')
                    .next()?
                    .replace("&quot;", "\""),
            )
        };
        let options: Value =
            serde_json::from_str(&attribute(form, "data-options").unwrap()).unwrap();
        let method = attribute(form, "data-passkey").unwrap();
        let client = json!({ "type": format!("webauthn.{method}"), "challenge": options["challenge"], "origin": self.origin }).to_string();
        let mut response =
            if method == "create" { self.attest(&options) } else { self.sign(&client) };
        response["clientDataJSON"] = base64url(client).into();
        let id = base64url(self.id());
        let credential = json!({ "id": id, "rawId": id, "type": "public-key", "response": response, "extensions": {} });
        let hidden = form
            .split("<input type=\"hidden\"")
            .skip(1)
            .map(|input| input.split('>').next().unwrap());
        let mut fields: Vec<_> = hidden
            .filter_map(|input| attribute(input, "name").zip(attribute(input, "value")))
            .collect();
        fields.push(("credential".into(), credential.to_string()));
        Answer { action: attribute(form, "action").unwrap(), fields }
    }

    pub async fn use_on(&self, browser: &Browser, page: &Reply) -> Reply {
        browser.follow(self.answer(page).send(browser).await).await
    }

    pub async fn sign_in(&self, browser: &Browser) -> Reply {
        self.use_on(browser, &browser.open("/_auth/sign_in").await).await
    }

    /// Adds it to the account that the browser is signed in to.
    pub async fn add(&self, browser: &Browser) {
        self.use_on(browser, &browser.open("/_auth/account/passkeys").await)
            .await
            .assert(200, "Your passkey is added");
    }

    fn id(&self) -> Vec<u8> {
        digest(&SHA256, self.key.public_key().as_ref()).as_ref()[..16].into()
    }

    /// The hash of the site's name, the flags, and a counter of 0, as synced passkeys have.
    fn data(&self, flags: u8) -> Vec<u8> {
        let flags = flags | PRESENT | if self.verifies_user { VERIFIED } else { 0 };
        [digest(&SHA256, b"app.example.com").as_ref(), &[flags], &[0; 4]].concat()
    }

    fn attest(&self, options: &Value) -> Value {
        *self.user_handle.lock() = options["user"]["id"].clone();
        let (x, y) = self.key.public_key().as_ref()[1..].split_at(32);
        // CBOR for a COSE key: type EC2, algorithm ES256, curve P-256, and the two coordinates.
        let key = [b"\xa5\x01\x02\x03\x26\x20\x01\x21\x58\x20", x, b"\x22\x58\x20", y].concat();
        let data = [&self.data(HAS_KEY)[..], &[0; 16], &[0, 16], &self.id(), &key].concat();
        let object = [
            &b"\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData\x58"[..],
            &[data.len() as u8],
            &data,
        ]
        .concat();
        json!({ "attestationObject": base64url(object) })
    }

    fn sign(&self, client: &str) -> Value {
        let data = self.data(0);
        let message = [&data, digest(&SHA256, client.as_bytes()).as_ref()].concat();
        let signature = self.key.sign(&SystemRandom::new(), &message).unwrap();
        json!({ "authenticatorData": base64url(data), "signature": base64url(signature), "userHandle": *self.user_handle.lock() })
    }
}

impl Answer {
    pub async fn send(&self, browser: &Browser) -> Reply {
        let fields: Vec<_> = self.fields.iter().map(|(name, value)| (&**name, &**value)).collect();
        browser.submit(&self.action, &fields).await
    }
}
