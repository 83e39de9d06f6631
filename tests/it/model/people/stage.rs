//! Two replicas of a site with two hosts and every way to sign in, and what users do there.

use std::sync::Arc;

use doorward::internals::Running;

use super::promises::Who;
use crate::people::Everything;
use crate::support::browser::Reply;
use crate::support::local::*;
use crate::support::provider::Provider;
use crate::support::*;

pub const SHOP: &str = "https://shop.example.org/";
const ADMIN: &str = "admin@example.com";

pub struct Stage {
    pub all: Everything,
    pub second: Running,
    /// The one that the config names now.
    provider: Arc<Provider>,
    totp_keys: Vec<(Who, String)>,
    local_user: String,
}

impl Who {
    /// As an operator might type it.
    pub fn address(self) -> &'static str {
        match self {
            Self::Local => "Lou@example.com",
            Self::Directory => "dee.chen@example.com",
            Self::Mail => "em@Example.com",
            Self::Oidc => "ANA@example.com",
        }
    }
}

impl Stage {
    pub async fn start() -> Self {
        let all = Everything::start().await;
        all.directory.set_user("dee", &[("uid", "dchen"), ("mail", "Dee.Chen@Example.com")]);
        let site = &all.site;
        site.manage(&format!("add {ADMIN} --group admins")).await;
        site.manage("add em@example.com").await;
        let mut totp_keys = Vec::new();
        let mut local_user = String::new();
        for who in [Who::Directory, Who::Local] {
            site.manage(&format!("add {}", who.address())).await;
            let browser = site.signed_in(who.address()).await;
            totp_keys.push((who, site.enrol(&browser).await.0));
            local_user = browser.me().await["user"].as_str().unwrap().into();
        }
        let second = site.world.replica(&site.yaml).await;
        let stage =
            Self { provider: site.world.provider.clone(), second, all, totp_keys, local_user };
        stage.rest_provider();
        stage
    }

    pub fn site(&self) -> &Site {
        &self.all.site
    }

    pub fn user(&self, who: Who) -> &str {
        match who {
            Who::Local => &self.local_user,
            Who::Directory => "dir:id-dee",
            Who::Mail => "mail:em@example.com",
            Who::Oidc => "corp:ana",
        }
    }

    pub fn reload(&self, yaml: &str) {
        let world = &self.site().world;
        world.reload(yaml);
        self.second.reload(&world.config(yaml), world.folder.path()).unwrap();
    }

    pub async fn restart(&mut self) {
        let site = &mut self.all.site;
        site.world.restart(&site.yaml).await;
        self.second = site.world.replica(&site.yaml).await;
    }

    pub async fn change_issuer(&mut self) {
        let next = Provider::start(self.site().world.clock.clone()).await;
        let site = &mut self.all.site;
        site.yaml = site.yaml.replace("@ISSUER@", &self.provider.issuer);
        site.yaml = site.yaml.replace(&self.provider.issuer, &next.issuer);
        site.world.write("doorward.yaml", site.world.config(&site.yaml));
        self.provider = next;
        self.rest_provider();
        self.reload(&self.site().yaml);
    }

    /// Runs `steps` while the provider signs in the user with these claims.
    pub async fn at_provider<T>(&self, user: Value, steps: impl Future<Output = T>) -> T {
        {
            let mut state = self.provider.set();
            state.refreshes = user["sub"] == "ana";
            state.id_token = user.clone();
            state.id_token["auth_time"] = self.provider.now().into();
            state.user = user;
            state.userinfo = json!({ "groups": null, "amr": null });
            state.tokens = json!({});
        }
        let outcome = steps.await;
        self.rest_provider();
        outcome
    }

    /// Between sign-ins, refreshes bring no ID token and no groups, but another claim changes.
    pub fn rest_provider(&self) {
        let mut state = self.provider.set();
        state.user = json!({ "sub": "ana", "updated_at": self.provider.now() });
        state.tokens = json!({ "id_token": null });
        state.refreshes = true;
    }

    pub async fn give_code(&self, browser: &Browser, who: Who) -> Reply {
        let (_, key) = self.totp_keys.iter().find(|(owner, _)| *owner == who).unwrap();
        // A code works once.
        self.site().world.wait(30);
        browser.submit("/_auth/second_factor", &[("code", &self.site().totp(key))]).await
    }

    pub async fn end_all_in_console(&self, user: &str) {
        let admin = self.site().signed_in(ADMIN).await;
        let fields = [("user", user), ("action", "end_sessions")];
        admin.follow(admin.submit("/_auth/console/user", &fields).await).await.assert(200, "Done");
    }
}
