//! A site with passwords, email links and one OAuth provider.

use aws_lc_rs::hmac;

use super::browser::{PAGE, Reply};
use super::mail::{Inbox, Mail};
use super::process::Ran;
use super::*;

pub const PASSWORD: &str = "plum tractor violin";
pub const NEW_PASSWORD: &str = "quiet harbour lantern";

const CONFIG: &str = "
providers:
  - { id: corp, type: oidc, issuer: '@ISSUER@', client_id: doorward, client_secret: client-secret }
  - { id: local, type: password }
  - { id: mail, type: email_link, allow: [example.com, guest@partner.test], deny: [gone@example.com] }
accounts: { database: 'sqlite:accounts.db', registration: [example.com] }
mail: { url: '@MAIL@', from: Doorward <login@example.com> }
routes:
  - { path: /public/**, allow: anyone }
  - { path: /staff, allow: { groups: [staff] } }
  - { path: /vault, allow: { mfa: true } }
  - { path: /fresh, allow: { signed_in_within: 5m } }
  - { path: /**, allow: authenticated }
";

pub struct Site {
    pub world: World,
    pub inbox: Inbox,
    pub yaml: String,
}

impl Site {
    pub async fn start() -> Self {
        Self::with(|yaml| yaml).await
    }

    pub async fn with(edit: impl FnOnce(String) -> String) -> Self {
        let inbox = Inbox::start().await;
        let yaml = edit(CONFIG.replace("@MAIL@", &inbox.url));
        let world = World::start(&yaml).await;
        world.write("doorward.yaml", world.config(&yaml));
        Self { world, inbox, yaml }
    }

    pub async fn users(&self, args: &str, input: &str) -> Ran {
        let args: Vec<_> = ["users"].into_iter().chain(args.split(' ')).collect();
        let mut command = process::doorward(self.world.folder.path(), &args);
        command.stdin(std::fs::File::open(self.world.write("input", input)).unwrap());
        process::run(command).await
    }

    /// Runs a `users` command that must succeed, with the usual password on its input.
    pub async fn manage(&self, args: &str) -> String {
        let ran = self.users(args, PASSWORD).await;
        assert_eq!(ran.code, 0, "{ran:?}");
        ran.stdout
    }

    pub async fn signed_in(&self, login: &str) -> Browser {
        let browser = self.world.browser();
        let reply = browser.sign_in(login, PASSWORD).await;
        assert!(browser.has_session(), "{reply:?}");
        browser
    }

    /// Uses up a login name's attempts, from many addresses. It needs `trusted_proxies`.
    pub async fn lock_out(&self, login: &str) {
        let guess = |client: String| {
            let (stranger, body) =
                (self.world.browser(), form(&[("username", login), ("password", "guess")]));
            async move {
                let headers = [PAGE[0], ("x-forwarded-for", &*client)];
                let reply = stranger.send("POST", "/_auth/password", &headers, &body).await;
                assert_eq!(reply.status, 400);
            }
        };
        for round in 0..2 {
            together((0..25).map(|n| guess(format!("10.9.{round}.{n}")))).await;
        }
    }

    /// The page that takes the code, and the mail.
    pub async fn ask(&self, browser: &Browser, purpose: &str, email: &str) -> (Reply, Mail) {
        let page = browser.ask(purpose, email).await;
        page.assert(200, "Check your email");
        (page, self.inbox.next().await)
    }

    /// Returns the key and the recovery codes.
    pub async fn enrol(&self, browser: &Browser) -> (String, Vec<String>) {
        let page = browser.visit("/_auth/account/totp").await;
        let key = page.between("<code>", "</code>")[0].replace(' ', "");
        let done = browser.fill(&page, &[("code", &self.totp(&key))]).await;
        done.assert(200, "Save your recovery codes");
        self.world.wait(30);
        (key, done.between("<code>", "</code>"))
    }

    pub fn totp(&self, key: &str) -> String {
        let key = hmac::Key::new(
            hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            &data_encoding::BASE32_NOPAD.decode(key.as_bytes()).unwrap(),
        );
        let mac = hmac::sign(&key, &(self.world.clock.now().secs() / 30).to_be_bytes());
        let bytes = &mac.as_ref()[usize::from(mac.as_ref()[19] % 16)..];
        format!("{:06}", u32::from_be_bytes(*bytes.first_chunk().unwrap()) % (1 << 31) % 1_000_000)
    }
}

impl Browser {
    pub async fn sign_in(&self, login: &str, password: &str) -> Reply {
        self.follow(
            self.submit("/_auth/password", &[("username", login), ("password", password)]).await,
        )
        .await
    }

    pub async fn ask(&self, purpose: &str, email: &str) -> Reply {
        self.follow(
            self.submit(&format!("/_auth/{purpose}"), &[("email", email), ("rd", "/after?a=1")])
                .await,
        )
        .await
    }

    /// Sends the page's first form, with its hidden fields and these, and follows the answer.
    pub async fn fill(&self, page: &Reply, fields: &[(&str, &str)]) -> Reply {
        let hidden = page.between("type=\"hidden\" name=\"", "\">");
        let hidden = hidden.iter().filter_map(|field| field.split_once("\" value=\""));
        let fields: Vec<_> = hidden.chain(fields.iter().copied()).collect();
        self.follow(self.submit(&page.between("action=\"", "\"")[0], &fields).await).await
    }

    pub async fn me(&self) -> Value {
        self.get("/_auth/userinfo").await.json()
    }
}

impl Reply {
    pub fn between(&self, start: &str, end: &str) -> Vec<String> {
        self.text()
            .split(start)
            .skip(1)
            .map(|rest| rest.split(end).next().unwrap().into())
            .collect()
    }
}
