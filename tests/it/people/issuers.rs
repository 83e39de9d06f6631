//! A provider's id that is given to another issuer, or to another type.

use super::*;
use crate::linking::link;
use crate::support::provider::Provider;

#[tokio::test]
async fn a_namesake_at_another_issuer_gets_neither_a_linked_account_nor_added_groups() {
    let all = Everything::start().await;
    let site = &all.site;
    site.manage("add root --group admins").await;
    site.world.provider.set().user["sub"] = "root".into();
    link(&site.signed_in("root").await).await.assert(200, "Linked.");
    all.change("groups corp:ana --add ops").await;
    let groups_of = async |provider: &Provider, subject: &str| {
        provider.set().user["sub"] = subject.into();
        all.by_oidc().await.me().await["groups"].clone()
    };

    let other = Provider::start(site.world.clock.clone()).await;
    site.world.reload(&site.yaml.replace("@ISSUER@", &other.issuer));
    for subject in ["root", "ana"] {
        assert_eq!(groups_of(&other, subject).await, json!(["staff"]));
    }
    site.world.reload(&site.yaml);
    assert_eq!(groups_of(&site.world.provider, "root").await, json!(["admins"]));
    assert_eq!(groups_of(&site.world.provider, "ana").await, json!(["staff", "ops"]));
}

#[tokio::test]
async fn no_session_outlasts_the_reuse_of_its_providers_id_for_another_type() {
    const IDS: [&str; 4] = ["corp", "local", "mail", "dir"];
    for store in ["cookie", SQLITE] {
        for shift in 1..IDS.len() {
            let all = Everything::with(store, |yaml| yaml).await;
            all.directory.set_user("dee", &[("mail", "dee@example.com")]);
            all.site.manage("add bo@example.com").await;
            let browsers = [
                all.by_oidc().await,
                all.by_mail("em@example.com").await,
                all.site.signed_in("bo@example.com").await,
                all.site.signed_in("dee").await,
            ];
            let mut yaml = all.site.yaml.clone();
            for (at, id) in IDS.iter().enumerate() {
                let next = IDS[(at + shift) % IDS.len()];
                yaml = yaml.replace(&format!("id: {id},"), &format!("id: '{next}',"));
            }
            for (yaml, stands) in [(&all.site.yaml, true), (&yaml, false)] {
                all.site.world.reload(yaml);
                for browser in &browsers {
                    assert_eq!(is_signed_in(browser).await, stands, "{yaml}");
                }
            }
        }
    }
}
