//! A browser that keeps each host's cookies apart.

use std::collections::HashMap;
use std::net::SocketAddr;

use parking_lot::Mutex;

use super::browser::Reply;
use super::{Browser, World};

pub struct Visitor {
    pub gateway: SocketAddr,
    jars: Mutex<HashMap<String, Browser>>,
}

impl Visitor {
    pub fn new(world: &World) -> Self {
        Self { gateway: world.browser().gateway, jars: Mutex::default() }
    }

    /// One that has the cookies of `browser` on the host of `public_url`.
    pub fn from_browser(browser: &Browser) -> Self {
        let jars = HashMap::from([("app.example.com".into(), browser.clone())]);
        Self { gateway: browser.gateway, jars: jars.into() }
    }

    pub fn on(&self, url: &str) -> Browser {
        let host = url::Url::parse(url).unwrap().host_str().unwrap().to_owned();
        let mut browser =
            self.jars.lock().entry(host).or_insert_with(|| Browser::new(self.gateway)).clone();
        browser.gateway = self.gateway;
        browser
    }

    pub async fn status(&self, url: &str) -> u16 {
        self.on(url).status(url).await
    }

    /// Follows redirects and pages that move on by themselves, and stops before an address with `stop` in it.
    pub async fn go(&self, url: &str, stop: &str) -> Result<Reply, String> {
        let mut url = url::Url::parse(url).unwrap();
        for _ in 0..20 {
            let reply = self.on(url.as_str()).open(url.as_str()).await;
            let page = reply.body.replace("&#x2f;", "/").replace("&amp;", "&");
            let refresh = page
                .split_once("http-equiv=\"refresh\"")
                .and_then(|(_, rest)| rest.split_once("url=")?.1.split('"').next());
            let Some(next) = reply.header("location").or(refresh) else { return Ok(reply) };
            url = url.join(next).unwrap();
            if url.as_str().contains(stop) {
                return Err(url.into());
            }
        }
        panic!("a redirect loop, at {url}");
    }

    pub async fn visit(&self, url: &str) -> Reply {
        self.go(url, "no address has this").await.unwrap()
    }

    /// The address that carries the code, unopened.
    pub async fn code_for(&self, url: &str) -> String {
        self.go(url, "/handover?code=").await.unwrap_err()
    }
}
