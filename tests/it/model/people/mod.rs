//! People: whatever acts in someone's name follows blocks, groups, endings and changes of issuer,
//! on both hosts and both replicas.

mod promises;
mod stage;

use std::collections::BTreeSet;

use super::{Random, seeds};
use crate::grants::{make_token, with_token};
use crate::linking::link;
use crate::people::{is_signed_in, while_making_tokens};
use crate::support::local::*;
use crate::support::visitor::Visitor;
use crate::support::*;
use promises::*;
use stage::{SHOP, Stage};

const STEPS: usize = 120;
const MAX_HELD: usize = 14;
/// It outlasts a second step, a recent sign-in, a window of the limits and a group that is added for a time.
const LONG_WAIT: u64 = 960;
/// There is a long wait before so many steps can add up to any of those.
const MAX_STEPS_WITHOUT_WAIT: usize = 12;

#[tokio::test]
async fn people_keep_their_promises() {
    for seed in seeds() {
        let mut run = Run {
            stage: Stage::start().await,
            model: Model::default(),
            random: Random(seed),
            held: Vec::new(),
            steps_since_wait: 0,
        };
        run.link_identity().await;
        for step in 0..STEPS {
            print!("\nseed {seed}, step {step}: ");
            run.step().await;
            run.compare().await;
        }
    }
}

struct Run {
    stage: Stage,
    model: Model,
    random: Random,
    held: Vec<Held>,
    steps_since_wait: usize,
}

#[derive(Clone)]
struct Held {
    credential: Credential,
    browser: Browser,
    /// A token or a link.
    text: String,
    /// Whether it is from after the last long wait.
    is_recent: bool,
}

impl Run {
    async fn step(&mut self) {
        let who = self.random.pick(&EVERYONE);
        self.steps_since_wait += 1;
        match self.random.below(100) {
            _ if self.steps_since_wait > MAX_STEPS_WITHOUT_WAIT => self.wait(),
            0..22 => self.sign_in(who).await,
            22..34 => self.sign_in(Who::Oidc).await,
            34..39 => self.sign_in_by_linked_identity().await,
            39..47 => self.go_on().await,
            47..53 => self.begin_reset().await,
            53..63 => self.end_all(who).await,
            63..69 => self.toggle_block(who).await,
            69..75 => self.toggle_disabled().await,
            75..83 => self.regroup(who).await,
            83..91 => self.change_group_at_provider(),
            91..94 => self.change_issuer().await,
            94..96 => self.reuse_id().await,
            96..98 => self.link_identity().await,
            _ => self.restart().await,
        }
    }

    fn hold(&mut self, credential: Credential, browser: &Browser, text: &str) {
        if self.held.len() == MAX_HELD {
            self.held.remove(self.random.below(MAX_HELD / 2));
        }
        self.held.push(Held {
            credential,
            browser: browser.copy(),
            text: text.into(),
            is_recent: true,
        });
    }

    /// The same cookies, at either replica.
    fn at_some_replica(&mut self, browser: &Browser) -> Browser {
        let first = self.stage.site().world.browser().gateway;
        browser.copy_to(self.random.pick(&[first, self.stage.second.address]))
    }

    fn new_browser(&mut self) -> Browser {
        self.at_some_replica(&self.stage.site().world.browser())
    }

    async fn sign_in(&mut self, who: Who) {
        print!("sign in as {who:?}; ");
        let browser = self.new_browser();
        let may_sign_in = self.model.may_sign_in(who);
        match who {
            Who::Oidc => return self.sign_in_at_provider(&browser).await,
            Who::Mail if may_sign_in => {
                let (_, mail) = self.stage.site().ask(&browser, "email_link", who.address()).await;
                let credential = self.model.begin(who, Kind::EmailLink, false);
                self.hold(credential, &browser, mail.link());
            }
            Who::Mail => return,
            Who::Local | Who::Directory => {
                let login = if who == Who::Local { who.address() } else { "dee" };
                let page = browser.sign_in(login, PASSWORD).await;
                assert!(!is_signed_in(&browser).await, "a password alone is not enough");
                assert_eq!(page.status, if may_sign_in { 200 } else { 403 });
                if !may_sign_in {
                    return;
                }
                let credential = self.model.begin(who, Kind::SecondStep, false);
                self.hold(credential, &browser, "");
            }
        }
        if self.random.below(3) > 0 {
            self.finish(self.held.len() - 1).await;
        }
    }

    async fn sign_in_at_provider(&mut self, browser: &Browser) {
        let is_strong = self.random.coin();
        let has_tokens = self.random.below(4) > 0;
        let groups = if self.model.person(Who::Oidc).is_admin { vec!["admins"] } else { vec![] };
        print!("strong: {is_strong}, {groups:?}, with `tokens`: {has_tokens}; ");
        let user = json!({
            "sub": "ana", "email": "Ana@example.com", "email_verified": true, "groups": groups,
            "amr": [if is_strong { "hwk" } else { "pwd" }],
        });
        let yaml = self.stage.site().yaml.clone();
        if !has_tokens {
            self.stage.reload(&yaml.replace("tokens:", "#"));
        }
        self.stage.at_provider(user, browser.visit("/_auth/start?provider=corp")).await;
        if !has_tokens {
            self.stage.reload(&yaml);
        }
        assert_eq!(is_signed_in(browser).await, self.model.may_sign_in(Who::Oidc));
        if self.model.may_sign_in(Who::Oidc) {
            let mut credential = self.model.begin(Who::Oidc, Kind::Session, true);
            credential.is_strong = is_strong;
            self.use_session(credential, browser).await;
        }
    }

    async fn sign_in_by_linked_identity(&mut self) {
        print!("sign in by the linked identity; ");
        if !self.model.may_sign_in(Who::Local) {
            return;
        }
        let browser = self.new_browser();
        let steps = browser.visit("/_auth/start?provider=corp");
        let page = self.stage.at_provider(json!({ "sub": "lou" }), steps).await;
        if self.model.is_linked() {
            page.assert(200, "Two-step verification");
            let credential = self.model.begin(Who::Local, Kind::SecondStep, true);
            self.hold(credential, &browser, "");
        } else {
            assert_eq!(browser.me().await["user"], "corp:lou", "a stranger is not the account");
        }
    }

    async fn link_identity(&mut self) {
        print!("link an identity; ");
        if self.model.is_linked() || !self.model.may_sign_in(Who::Local) {
            return;
        }
        let browser = self.new_browser();
        browser.sign_in(Who::Local.address(), PASSWORD).await;
        self.stage.give_code(&browser, Who::Local).await;
        self.stage
            .at_provider(json!({ "sub": "lou" }), link(&browser))
            .await
            .assert(200, "Linked.");
        self.model.link();
    }

    async fn begin_reset(&mut self) {
        print!("make a setup link; ");
        if !self.model.may_sign_in(Who::Local) {
            return;
        }
        let link = self.stage.site().manage(&format!("reset {}", Who::Local.address())).await;
        let credential = self.model.begin(Who::Local, Kind::SetupLink, false);
        let browser = self.new_browser();
        self.hold(credential, &browser, link.trim());
        if self.random.below(3) > 0 {
            browser.fill(&browser.open(link.trim()).await, &[("new_password", PASSWORD)]).await;
            self.hold(credential.leading_to(Kind::WaitingReset), &browser, "");
            if self.random.coin() {
                Box::pin(self.begin_reset()).await;
                self.go_on().await;
            }
        }
    }

    /// Goes on with each sign-in that was left half-finished.
    async fn go_on(&mut self) {
        let waits = |held: &Held| {
            matches!(held.credential.kind, Kind::EmailLink | Kind::SecondStep | Kind::WaitingReset)
        };
        while let Some(at) = self.held.iter().position(waits) {
            self.finish(at).await;
        }
    }

    async fn finish(&mut self, at: usize) {
        let Held { mut credential, browser, text, .. } = self.held.remove(at);
        print!("finish {credential:?}; ");
        let browser = self.at_some_replica(&browser);
        if credential.kind == Kind::EmailLink {
            let page = browser.visit(&text).await;
            if page.text().contains("<form") && page.status == 200 {
                browser.fill(&page, &[]).await;
            }
        } else {
            self.stage.give_code(&browser, credential.who).await;
        }
        assert_eq!(is_signed_in(&browser).await, self.model.stands(&credential), "{credential:?}");
        if !self.model.stands(&credential) {
            return;
        }
        if credential.kind == Kind::WaitingReset {
            self.model.finish_reset();
            credential = self.model.begin(Who::Local, Kind::Session, false);
        }
        self.use_session(credential.leading_to(Kind::Session), &browser).await;
    }

    async fn use_session(&mut self, session: Credential, browser: &Browser) {
        self.hold(session, browser, "");
        if self.random.coin() {
            let visitor = Visitor::from_browser(browser);
            visitor.visit(SHOP).await.assert(200, "from the app");
            self.hold(session.leading_to(Kind::HostCookie), &visitor.on(SHOP), "");
        }
        if self.random.coin() {
            let token = make_token(browser, &[]).await;
            self.hold(session.leading_to(Kind::Token), browser, &token);
        }
    }

    /// One of the person's sessions, if they have any, makes tokens all the while.
    async fn end_all(&mut self, who: Who) {
        let in_console = self.random.coin();
        print!("end all of {who:?}, in the console: {in_console}; ");
        let can_make_tokens = |held: &&Held| {
            let Credential { who: owner, kind, .. } = held.credential;
            held.is_recent
                && owner == who
                && kind == Kind::Session
                && self.model.stands(&held.credential)
        };
        let thief = self.held.iter().find(can_make_tokens).cloned();
        let thief = thief.map(|held| (held.credential, self.at_some_replica(&held.browser)));
        let name = if who == Who::Oidc { "corp:ana" } else { who.address() };
        let ending = async {
            if in_console {
                return self.stage.end_all_in_console(name).await;
            }
            let ran =
                self.stage.site().world.command(&["sessions", "revoke", "--user", name]).await;
            assert!(ran.code == 0 || ran.stderr.contains("no such session"), "{ran:?}");
        };
        match thief {
            Some((session, browser)) => {
                for token in while_making_tokens(&browser, ending).await.iter().rev().take(3) {
                    self.hold(session.leading_to(Kind::Token), &browser, token);
                }
            }
            None => ending.await,
        }
        self.model.end_everything(who);
    }

    /// Lifts a block if there is one, so that most people can sign in most of the time.
    async fn toggle_block(&mut self, who: Who) {
        let blocked = EVERYONE.into_iter().find(|who| self.model.person(*who).is_blocked);
        let (who, command) = blocked.map_or((who, "block"), |who| (who, "unblock"));
        print!("{command} {who:?}; ");
        self.stage.site().manage(&format!("{command} {}", who.address())).await;
        self.model.person(who).is_blocked = blocked.is_none();
        self.model.end_everything(who);
    }

    async fn toggle_disabled(&mut self) {
        let disabled = EVERYONE.into_iter().find(|who| self.model.person(*who).is_disabled);
        let who = disabled.unwrap_or(self.random.pick(&WITH_ACCOUNTS));
        let command = if disabled.is_some() { "enable" } else { "disable" };
        print!("{command} {who:?}; ");
        self.stage.site().manage(&format!("{command} {}", who.address())).await;
        self.model.person(who).is_disabled = disabled.is_none();
        self.model.end_everything(who);
    }

    async fn regroup(&mut self, who: Who) {
        // A command goes by the real time, and the gateway's clock is ahead of that.
        let real = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let seconds = self.stage.site().world.clock.now().secs() - real + LONG_WAIT - 60;
        let groups = &mut self.model.person(who).added_groups;
        let change = if self.random.coin() {
            groups.insert("on-call");
            format!("--add on-call --for {seconds}s")
        } else if groups.remove("ops") {
            "--remove ops".into()
        } else {
            groups.insert("ops");
            "--add ops".into()
        };
        print!("regroup {who:?}: {change}; ");
        self.stage.site().manage(&format!("groups {} {change}", self.stage.user(who))).await;
    }

    fn change_group_at_provider(&mut self) {
        print!("change the groups at both providers; ");
        for who in [Who::Directory, Who::Oidc] {
            self.model.person(who).is_admin ^= true;
        }
        let is_admin = self.model.person(Who::Directory).is_admin;
        self.stage.all.directory.set_group("admins", if is_admin { &["dchen"] } else { &[] });
    }

    async fn change_issuer(&mut self) {
        print!("change the issuer; ");
        self.stage.change_issuer().await;
        self.model.change_issuer();
    }

    /// Gives the id of the email links to an OIDC provider, and then back.
    async fn reuse_id(&mut self) {
        self.sign_in(Who::Mail).await;
        print!("reuse an id; ");
        let yaml = self.stage.site().yaml.clone();
        let oidc =
            "id: mail, type: oidc, issuer: '@ISSUER@', client_id: other, client_secret: s }\n#";
        self.stage.reload(&yaml.replace("id: mail, type: email_link", oidc));
        self.model.end_everything(Who::Mail);
        self.held.retain(|held| held.credential.kind != Kind::EmailLink);
        self.compare().await;
        // The manual does not say whether its old sessions come back with it.
        self.held.retain(|held| held.credential.who != Who::Mail);
        self.stage.reload(&yaml);
    }

    async fn restart(&mut self) {
        print!("restart; ");
        self.stage.restart().await;
    }

    fn wait(&mut self) {
        print!("a long wait; ");
        self.stage.site().world.wait(LONG_WAIT);
        self.stage.rest_provider();
        self.steps_since_wait = 0;
        for who in EVERYONE {
            self.model.person(who).added_groups.remove("on-call");
        }
        self.held.retain_mut(|held| {
            held.is_recent = false;
            !matches!(held.credential.kind, Kind::EmailLink | Kind::SecondStep | Kind::WaitingReset)
        });
    }

    async fn compare(&mut self) {
        // The time that a change may take to reach every replica.
        self.stage.site().world.wait(2);
        for Held { credential, browser, text, .. } in self.held.clone() {
            let browser = self.at_some_replica(&browser);
            let ask = async |path: &str| match credential.kind {
                Kind::Token => with_token(&browser, &text, &format!("GET /{path}")).await.status,
                Kind::HostCookie => browser.status(&format!("{SHOP}{path}")).await,
                _ => browser.status(&format!("/{path}")).await,
            };
            let stands = self.model.stands(&credential);
            match credential.kind {
                Kind::SetupLink => {
                    assert_eq!(browser.open(&text).await.status == 200, stands, "{credential:?}");
                }
                Kind::Session | Kind::HostCookie | Kind::Token if stands => {
                    assert_eq!(ask("").await, 200, "{credential:?}");
                    self.compare_identity(&credential);
                    let is_strong = ask("hardware").await == 200;
                    assert_eq!(is_strong, credential.is_strong, "{credential:?}");
                }
                _ => assert_eq!(ask("").await, 401, "{credential:?}"),
            }
        }
    }

    fn compare_identity(&self, credential: &Credential) {
        let app = &self.stage.site().world.app;
        assert_eq!(app.got("x-forwarded-user").unwrap(), self.stage.user(credential.who));
        let groups = app.got("x-forwarded-groups").unwrap_or_default();
        let groups: BTreeSet<_> = groups.split_terminator(',').collect();
        assert_eq!(groups, self.model.groups(credential), "{credential:?}");
    }
}
