//! Signing in through configs that were imported from oauth2-proxy.

use crate::import::{VARIABLES, import};
use crate::support::process::{Process, doorward};
use crate::support::*;

const TENANT: &str = "11111111-2222-3333-4444-555555555555";

async fn run_imported(world: &World, flags: &str) -> Process {
    let flags = flags.replace("@ISSUER@", &world.provider.issuer);
    import(world, &format!("--redirect-url=https://app.example.com/oauth2/callback {flags}"))
        .await
        .assert(0, "prefix: /oauth2");
    let mut command = doorward(world.folder.path(), &["run"]);
    command.envs(VARIABLES).envs([("CLIENT", "doorward"), ("APP_KEY", "k")]);
    Process::start(command).await
}

async fn start(world: &World, flags: &str) -> Process {
    let usual = format!(
        "--client-id=doorward --http-address=127.0.0.1:0 --upstream=http://{}",
        world.app.address
    );
    run_imported(world, &format!("{usual} {flags}")).await
}

async fn status_with(world: &World, gateway: &Process, user: Value) -> u16 {
    world.provider.set().user = provider::overlay(json!({ "sub": "ana" }), &user);
    gateway.browser().visit("/").await.status
}

#[tokio::test]
async fn another_claim_can_stand_in_for_the_address() {
    let world = World::without_gateway().await;
    let oidc = "--provider=oidc --oidc-issuer-url=@ISSUER@";
    let gateway = start(&world, &format!("{oidc} --email-domain=* --user-id-claim=sub")).await;
    assert_eq!(status_with(&world, &gateway, json!({})).await, 200);
    assert_eq!(world.app.got("x-forwarded-email").unwrap(), "ana");

    world.write("users", "lima\n");
    for (who, bo) in [("--email-domain=*", 200), ("--authenticated-emails-file=users", 403)] {
        let gateway = start(&world, &format!("{oidc} {who} --oidc-email-claim=nickname")).await;
        assert_eq!(status_with(&world, &gateway, json!({})).await, 400);
        assert_eq!(status_with(&world, &gateway, json!({ "nickname": "bo" })).await, bo);
        assert_eq!(status_with(&world, &gateway, json!({ "nickname": "lima" })).await, 200);
        assert_eq!(
            ["x-forwarded-user", "x-forwarded-email"].map(|name| world.app.got(name).unwrap()),
            ["ana", "lima"]
        );
    }
}

#[tokio::test]
async fn an_address_counts_unless_the_provider_calls_it_unverified() {
    let world = World::without_gateway().await;
    let gateway = start(&world, "--provider=oidc --oidc-issuer-url=@ISSUER@ --email-domain=example.com --skip-auth-route=^/open$").await;
    for (flag, status) in
        [(json!(null), 200), (json!(true), 200), (json!("false"), 403), (json!(false), 403)]
    {
        assert_eq!(
            status_with(
                &world,
                &gateway,
                json!({ "email": "ana@example.com", "email_verified": flag })
            )
            .await,
            status
        );
    }
    gateway.browser().visit("/oauth2/start?rd=/open").await.assert(200, "from the app");
    assert_eq!(world.app.got("x-forwarded-email"), None);
}

#[tokio::test]
async fn the_older_keycloak_and_azure_providers_sign_people_in() {
    let world = World::without_gateway().await;
    let endpoints = "@ISSUER@/protocol/openid-connect";
    let gateway = start(&world, &format!("-provider keycloak -login-url {endpoints}/auth -redeem-url {endpoints}/token -email-domain * -keycloak-group /ops")).await;
    for (group, status) in [("/dev", 403), ("/ops", 200)] {
        let user =
            json!({ "email": "ana@example.com", "preferred_username": "lima", "groups": [group] });
        assert_eq!(status_with(&world, &gateway, user).await, status);
    }
    assert_eq!(world.app.got("x-forwarded-user").unwrap(), "lima");

    let issuer = format!("{}/{TENANT}/v2.0", world.provider.issuer);
    world.provider.set().metadata = json!({ "issuer": issuer });
    world.provider.set().id_token = json!({ "iss": issuer, "tid": TENANT, "oid": "o" });
    let gateway = start(&world, &format!("--provider=azure --azure-tenant={TENANT} --oidc-issuer-url={issuer} --email-domain=example.com")).await;
    for (email, status) in [("ana@example.com", 200), ("ana@other.test", 403)] {
        assert_eq!(status_with(&world, &gateway, json!({ "email": email })).await, status);
    }
}

#[tokio::test]
async fn an_alpha_config_keeps_its_groups_upstreams_headers_and_variables() {
    let world = World::without_gateway().await;
    let alpha = format!(
        "server: {{ BindAddress: '127.0.0.1:0' }}
providers:
  - id: one
    provider: oidc
    clientID: ${{CLIENT}}
    clientSecret: hunter2
    allowedGroups: [staff]
    loginURLParameters: [{{ name: login_hint, default: [ana] }}]
    oidcConfig: {{ issuerURL: '{issuer}', audienceClaims: [aud], insecureSkipNonce: true }}
upstreamConfig:
  upstreams:
    - {{ id: a, path: /, uri: 'http://{app}' }}
    - {{ id: b, path: '^/api/(.*)$', rewriteTarget: /$1, uri: 'http://{app}' }}
    - {{ id: c, path: '^/old/(.*)$', rewriteTarget: /new/$1, uri: 'http://{app}' }}
injectRequestHeaders:
  - {{ name: X-Who, values: [{{ claim: email, prefix: 'mail ' }}] }}
  - {{ name: X-Forwarded-Groups, values: [{{ claimSource: {{ claim: groups }} }}] }}
  - {{ name: X-Key, values: [{{ secretSource: {{ fromEnv: APP_KEY }} }}] }}",
        issuer = world.provider.issuer,
        app = world.app.address
    );
    world.write("alpha.yaml", &alpha);
    let flags = "--alpha-config=alpha.yaml --email-domain=*";
    let gateway = run_imported(&world, flags).await;
    let browser = gateway.browser();
    browser.visit("/api/a").await.assert(200, "from the app");
    assert_eq!(world.app.last().target, "/a");
    let got = ["x-who", "x-forwarded-groups", "x-key", "x-forwarded-user"]
        .map(|name| world.app.got(name).unwrap_or_default());
    assert_eq!(got, ["mail ana@example.com", "staff", "k", ""]);
    assert_eq!(world.provider.last("authorize").params["login_hint"], "ana");
    assert_eq!(browser.status("/old/a").await, 403);
    assert!(
        !std::fs::read_to_string(world.folder.path().join("doorward.yaml"))
            .unwrap()
            .contains("hunter2")
    );

    // A setting that is not known may have kept people out.
    world.write("alpha.yaml", alpha.replace("allowedGroups", "allowedTeams"));
    assert_eq!(run_imported(&world, flags).await.browser().visit("/").await.status, 403);
    assert_eq!(status_with(&world, &gateway, json!({ "email": "bo@example.com" })).await, 403);
}
