//! Blocks, added groups and endings for people of every provider, and the site that their tests share.

mod added_groups;
mod blocks;
mod database_faults;
mod directory;
mod ending;
mod formats;
mod issuers;
mod linked;
mod tokens;

use std::cell::Cell;

use sqlx::AssertSqlSafe;

use crate::store_faults::sqlite;
use crate::stores::unique;
use crate::support::directory::Directory;
use crate::support::local::*;
use crate::support::*;

const SQLITE: &str = "sqlite:sessions.db";
const SHOP: &str = "https://shop.example.org/";

/// A site with every way to sign in, a console, a second host, and tokens if its store can hold them.
pub struct Everything {
    pub site: Site,
    pub directory: Directory,
}

impl Everything {
    pub async fn start() -> Self {
        Self::with(SQLITE, |yaml| yaml).await
    }

    async fn with(store: &str, edit: impl FnOnce(String) -> String) -> Self {
        let directory = Directory::start().await;
        let routes = "routes:
  - { path: /hardware, allow: { claims: { amr: hwk } } }
  - { hosts: [shop.example.org], path: /**, allow: authenticated }";
        let tokens = if store.contains(':') { "tokens: { allow: authenticated }" } else { "" };
        // Tests share the outside stores, and the limits are kept under names that depend on the secret.
        let secret = if store == SQLITE { String::new() } else { unique() };
        let site = Site::with(|yaml| {
            let yaml = yaml
                .replace("providers:", &format!("providers:\n  - {}", directory.provider))
                .replace("client-secret }", "client-secret, bearer: { audiences: [api] } }")
                .replace("routes:", routes);
            edit(format!(
                "{yaml}console: {{ allow: {{ groups: [admins] }} }}
session: {{ store: '{store}', secrets: {SECRET}{secret}, lifetime: 7d, idle_timeout: 7d }}
{tokens}
"
            ))
        })
        .await;
        let provider = &site.world.provider;
        let now = provider.now();
        provider.set().id_token = json!({ "auth_time": now });
        Self { site, directory }
    }

    async fn by_oidc(&self) -> Browser {
        self.site.world.signed_in_at("/_auth/start?provider=corp").await
    }

    async fn by_mail(&self, address: &str) -> Browser {
        let browser = self.site.world.browser();
        let (page, mail) = self.site.ask(&browser, "email_link", address).await;
        browser.fill(&page, &[("code", mail.code().unwrap())]).await.assert(200, "from the app");
        browser
    }

    /// Runs `doorward users`, and lets the two seconds pass in which a change reaches a gateway.
    async fn change(&self, args: &str) -> String {
        let printed = self.site.manage(args).await;
        self.site.world.wait(2);
        printed
    }

    async fn listed(&self) -> Vec<Value> {
        serde_json::from_str(&self.site.manage("list --all --json").await).unwrap()
    }
}

async fn run_sql(world: &World, file: &str, sql: &str) {
    let mut database = sqlite(world, file).await;
    sqlx::raw_sql(AssertSqlSafe(sql.to_owned())).execute(&mut database).await.unwrap();
    world.wait(2);
}

pub async fn is_signed_in(browser: &Browser) -> bool {
    browser.copy().status("/_auth/userinfo").await == 200
}

/// Makes tokens from before `ending` begins until after it is done, and returns them.
pub async fn while_making_tokens(
    browser: &Browser,
    ending: impl Future<Output = ()>,
) -> Vec<String> {
    let page = browser.visit("/_auth/account/tokens").await;
    let form = page.between("name=\"form\" value=\"", "\"").remove(0);
    let make = async || {
        let fields = [("form", &*form), ("name", "stolen"), ("lifetime", "604800")];
        let made = browser.copy().submit("/_auth/account/tokens", &fields).await;
        made.between("spellcheck=\"false\">", "<")
            .into_iter()
            .filter(|text| text.starts_with("dwt_"))
    };
    let mut tokens: Vec<_> = make().await.collect();
    assert_eq!(tokens.len(), 1);
    let is_done = Cell::new(false);
    let making = async {
        // A user can have only so many.
        while !is_done.get() && tokens.len() < 20 {
            tokens.extend(make().await);
        }
    };
    let ending = async {
        ending.await;
        is_done.set(true);
    };
    tokio::join!(making, ending);
    tokens.extend(make().await);
    tokens
}
