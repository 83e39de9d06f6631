//! An OAuth client: its name, and where it may be sent its code.
//!
//! A client that registers (RFC 7591) gets an id that holds its own metadata, so nothing is stored.
//! The id is not signed: anyone may register anything, and it is checked each time that it is read.

use serde::{Deserialize, Serialize};
use url::Url;

use crate::request::{Fault, Origin};
use crate::secret::{base64url, from_base64url};

/// Marks a client id as one from registration, in format 1.
const REGISTERED: &str = "dw1.";
pub const MAX_CLIENT_ID_BYTES: usize = 2048;
const MAX_NAME_CHARS: usize = 80;

/// What a client says about itself. It is the stored format of a registered client's id.
#[derive(Clone, Serialize, Deserialize)]
pub struct ClientMetadata {
    #[serde(default)]
    pub client_name: Option<String>,
    #[serde(default)]
    pub redirect_uris: Vec<String>,
}

/// A client whose metadata has been checked.
#[derive(Clone)]
pub struct Client {
    pub id: String,
    pub name: String,
    /// For a client with a metadata document, the host that publishes it.
    pub publisher: Option<String>,
    pub redirect_uris: Vec<String>,
}

impl Client {
    /// Redirect URIs that are neither HTTPS nor local are left out (RFC 7591 §3.2.1).
    pub fn new(
        id: String,
        publisher: Option<String>,
        metadata: ClientMetadata,
    ) -> Result<Self, Fault> {
        let mut redirect_uris = metadata.redirect_uris;
        redirect_uris.retain(|uri| is_acceptable(uri));
        if redirect_uris.is_empty() {
            return Err(Fault::oauth(
                "invalid_redirect_uri",
                "The app has no redirect URI that is HTTPS or on localhost, and has no fragment or user name.",
            ));
        }
        Ok(Self {
            name: plain_name(metadata.client_name.as_deref().unwrap_or_default()),
            id,
            publisher,
            redirect_uris,
        })
    }

    pub fn register(metadata: ClientMetadata) -> Result<Self, Fault> {
        let client = Self::new(String::new(), None, metadata)?;
        let kept = ClientMetadata {
            client_name: Some(client.name.clone()),
            redirect_uris: client.redirect_uris.clone(),
        };
        let id = format!(
            "{REGISTERED}{}",
            base64url(serde_json::to_vec(&kept).map_err(Fault::internal)?)
        );
        if id.len() > MAX_CLIENT_ID_BYTES {
            return Err(Fault::oauth(
                "invalid_client_metadata",
                "The redirect URIs are too long or too many.",
            ));
        }
        Ok(Self { id, ..client })
    }

    pub fn from_registered_id(id: &str) -> Result<Self, Fault> {
        let unknown = || {
            Fault::oauth(
                "invalid_client",
                "The app is not registered here. Remove this server from it, and add it again.",
            )
        };
        if id.len() > MAX_CLIENT_ID_BYTES {
            return Err(unknown());
        }
        let json = id.strip_prefix(REGISTERED).and_then(from_base64url).ok_or_else(unknown)?;
        Self::new(id.into(), None, serde_json::from_slice(&json).map_err(|_| unknown())?)
    }

    /// Where to send the answer. A client that has one URI may leave it out.
    pub fn redirect_uri(&self, asked: Option<&str>) -> Result<String, Fault> {
        let chosen = match (asked, &self.redirect_uris[..]) {
            (Some(asked), all) => all
                .iter()
                .any(|own| own == asked || differs_in_port_alone(own, asked))
                .then_some(asked),
            (None, [only]) => Some(only.as_str()),
            (None, _) => None,
        };
        let refused = || {
            Fault::oauth(
                "invalid_request",
                "The app asks to be answered at an address that it has not registered.",
            )
        };
        chosen.map(From::from).ok_or_else(refused)
    }
}

/// Whether the URI leads to a program on the user's own machine.
pub fn is_local(uri: &str) -> bool {
    Url::parse(uri).ok().as_ref().and_then(Origin::of).is_some_and(|origin| origin.is_loopback())
}

fn is_acceptable(uri: &str) -> bool {
    let is_plain = |url: Url| {
        Origin::of(&url).is_some()
            && url.fragment().is_none()
            && url.username().is_empty()
            && url.password().is_none()
    };
    (uri.starts_with("https://") || uri.starts_with("http://") && is_local(uri))
        && uri.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
        && Url::parse(uri).is_ok_and(is_plain)
}

/// A local program listens on whichever port is free (RFC 8252 §7.3).
fn differs_in_port_alone(own: &str, asked: &str) -> bool {
    fn around_port(uri: &str) -> Option<(&str, &str)> {
        let rest = uri.strip_prefix("http://")?;
        let (authority, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        match authority.rsplit_once(':') {
            Some((host, port)) if port.parse::<u16>().is_ok() => Some((host, tail)),
            _ => Some((authority, tail)),
        }
    }
    is_acceptable(asked) && around_port(own).is_some() && around_port(own) == around_port(asked)
}

/// Anyone can choose this text, so it must not reorder or hide what the page says around it.
fn plain_name(given: &str) -> String {
    let is_shown = |c: &char| c.is_alphanumeric() || c.is_ascii_graphic() || *c == ' ';
    let name: String = given.chars().filter(is_shown).take(MAX_NAME_CHARS).collect();
    if name.trim().is_empty() { "An app without a name".into() } else { name.trim().into() }
}
