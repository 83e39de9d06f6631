use crate::support::process::{Process, Ran, doorward, run};
use crate::support::*;

pub const VARIABLES: [(&str, &str); 2] =
    [("SESSION_SECRET", SECRET), ("OAUTH2_PROXY_CLIENT_SECRET", "client-secret")];

/// Saves the result as the config.
pub async fn import(world: &World, flags: &str) -> Ran {
    let args: Vec<_> =
        ["import", "oauth2-proxy", "--"].into_iter().chain(flags.split_whitespace()).collect();
    let ran = world.command(&args).await;
    world.write("doorward.yaml", &ran.stdout);
    ran
}

async fn decision(world: &World, request: &str) -> String {
    let args: Vec<_> = ["explain", "--no-secrets"].into_iter().chain(request.split(' ')).collect();
    let ran = world.command(&args).await;
    ran.stdout
        .split("Decision: ")
        .nth(1)
        .unwrap_or_else(|| panic!("{ran:?}"))
        .split(' ')
        .next()
        .unwrap()
        .into()
}

#[tokio::test]
async fn the_callback_and_the_apps_headers_stay_as_they_were() {
    let world = World::without_gateway().await;
    let file = format!(
        "provider = 'oidc'\noidc_issuer_url = '{}'\nclient_id = 'from-file'\nclient_secret = 'hunter2'\ncookie_secret = 'hunter2'\n\
         redirect_url = 'https://app.example.com/oauth2/callback'\nupstreams = ['http://{}/']\nemail_domains = ['*']\n\
         http_address = '127.0.0.1:0'\ncookie_expire = '8h0m0s'\nbanner = 'hunter2'\npass_access_token = true",
        world.provider.issuer, world.app.address
    );
    world.write("old.cfg", file);
    let mut command = doorward(
        world.folder.path(),
        &[
            "import",
            "oauth2-proxy",
            "old.cfg",
            "--",
            "--email-domain",
            "example.com",
            "--pass-authorization-header",
        ],
    );
    command.envs([
        ("OAUTH2_PROXY_CLIENT_ID", "doorward"),
        ("OAUTH2_PROXY_EMAIL_DOMAINS", "other.test"),
    ]);
    let ran = run(command).await;
    ran.assert(0, "- banner: see `branding`");
    assert!(!format!("{ran:?}").contains("hunter2"));

    world.write("doorward.yaml", ran.stdout);
    let mut command = doorward(world.folder.path(), &["run"]);
    command.envs(VARIABLES);
    let gateway = Process::start(command).await;
    let browser = gateway.browser();
    browser.visit("/oauth2/start?rd=/a").await.assert(200, "from the app");
    assert_eq!(
        world.provider.last("authorize").params["redirect_uri"],
        "https://app.example.com/oauth2/callback"
    );
    let got = |name| world.app.got(&format!("x-forwarded-{name}")).unwrap_or_default();
    assert_eq!(
        ["user", "email", "groups", "preferred-username"].map(got),
        ["ana", "ana@example.com", "staff", "ana"]
    );
    assert!(
        !got("access-token").is_empty()
            && world.app.got("authorization").unwrap().starts_with("Bearer eyJ")
    );
    world.provider.set().user["email"] = "bo@other.test".into();
    assert_eq!(gateway.browser().visit("/").await.status, 403);
}

#[tokio::test]
async fn it_lets_in_whom_the_original_did_and_nobody_else() {
    let world = World::without_gateway().await;
    world.write("emails", "# guests\nguest@other.test\n");
    let ana = "GET / --email ana@example.com";
    let cases: &[(&str, &[(&str, &str)])] = &[
        ("", &[(ana, "deny")]),
        (
            "--email-domain=*",
            &[(ana, "allow"), ("GET / --subject no-address", "deny"), ("GET /", "login")],
        ),
        (
            "--email-domain=.example.com,other.test.",
            &[
                (ana, "deny"),
                ("GET / --email a@x.example.com", "allow"),
                ("GET / --email a@other.test", "deny"),
            ],
        ),
        (
            "--email-domain=x.test --authenticated-emails-file=emails",
            &[(ana, "deny"), ("GET / --email guest@other.test", "allow")],
        ),
        ("--email-domain=* --google-group=ops@example.com", &[(ana, "deny")]),
        ("--email-domain=* --google-admin-email=a@example.com", &[(ana, "deny")]),
        ("--email-domain=* --provider=oidc --skip-claims-from-profile-url", &[(ana, "allow")]),
        (
            "--email-domain=* --upstream=http://api:1/api/ --skip-auth-route=^/health --skip-auth-route=^/a",
            &[("GET /healthz", "allow"), ("GET /about", "login"), ("GET /api/x", "login")],
        ),
        (
            "--email-domain=* --upstream=http://app:3000/api/ --skip-auth-route=^/a",
            &[("GET /api/x", "allow"), ("GET /b", "login")],
        ),
        (
            "--email-domain=* --reverse-proxy --real-client-ip-header=X-Forwarded-For --trusted-proxy-ip=10.0.0.1 --trusted-ip=192.0.2.0/24,10.0.0.0/8",
            &[("GET / --from 192.0.2.1", "allow"), ("GET / --from 10.1.1.1", "login")],
        ),
        (
            "--email-domain=* --provider=entra-id --entra-id-allowed-tenant=AAAAAAAA-2222-3333-4444-555555555555 \
             --oidc-issuer-url=https://login.microsoftonline.com/aaaaaaaa-2222-3333-4444-555555555555/v2.0",
            &[(ana, "allow")],
        ),
        (
            "--email-domain=* --provider=azure --azure-graph-group-field=displayName --allowed-group=Staff",
            &[("GET / --email a@b.c --group Staff", "deny")],
        ),
        (
            "--email-domain=* --provider=oidc --allowed-group=\"CN=a,OU=b\"",
            &[
                ("GET / --email a@b.c --group OU=b", "deny"),
                ("GET / --email a@b.c --group CN=a,OU=b", "allow"),
            ],
        ),
        ("--email-domain=* --provider=bitbucket --bitbucket-team=a", &[(ana, "deny")]),
        (
            "--email-domain=* --provider=oidc --allowed-group=a --allowed-group={b}",
            &[(ana, "deny"), ("GET / --email a@b.c --group {b}", "allow")],
        ),
        (
            "--email-domain=* --provider=keycloak-oidc --allowed-role=app:admin",
            &[(ana, "deny"), ("GET / --email a@b.c --group role:app:admin", "allow")],
        ),
        ("--email-domain=* --provider=gitlab --gitlab-project=a/b", &[(ana, "deny")]),
        (
            "--email-domain=* --provider=github --github-repo=a/b",
            &[("GET / --email a@b.c --group a", "deny")],
        ),
        (
            "--email-domain=* --provider=github --github-repo=a/b --github-org=a",
            &[("GET / --email a@b.c --group a", "allow"), (ana, "deny")],
        ),
        (
            "--email-domain=* --provider=github --github-org=acme --github-team=ops,dev --github-user=bo",
            &[
                ("GET / --email a@b.c --group acme", "deny"),
                ("GET / --email a@b.c --group acme/dev", "allow"),
                ("GET / --email a@b.c --claim login=bo", "allow"),
            ],
        ),
        (
            "--email-domain=* --skip-auth-route=GET=^/health$ --skip-auth-regex=^/static/ --skip-auth-route=!=^/admin",
            &[
                ("GET /health", "allow"),
                ("HEAD /health", "login"),
                ("POST /health", "login"),
                ("GET /healthy", "login"),
                ("GET /static/a/b", "allow"),
                ("GET /static", "login"),
                ("GET /x", "login"),
            ],
        ),
        (
            "--email-domain=* --skip-auth-route=GET=^/a/ --skip-auth-route=^/a/b$ --skip-auth-route=GET=^/c$ --skip-auth-route=HEAD=^/c$",
            &[
                ("GET /a/x", "allow"),
                ("HEAD /a/x", "login"),
                ("HEAD /a/x --email a@b.c", "allow"),
                ("HEAD /a/b", "allow"),
                ("HEAD /c", "allow"),
            ],
        ),
        (
            "--email-domain=* --trusted-ip=10.0.0.7/8",
            &[("GET / --from 10.1.1.1", "allow"), ("GET /", "login")],
        ),
        (
            "--email-domain=* --trusted-ip=10.0.0.0/8 --reverse-proxy",
            &[("GET / --from 10.1.1.1", "login")],
        ),
        (
            "--email-domain=* --upstream=file:///srv#/files/ --upstream=http://api:1/api/ --skip-auth-route=^/a --skip-auth-route=^/api/open$",
            &[
                ("GET /files/a --email a@b.c", "deny"),
                ("GET /api/x", "login"),
                ("GET /api/open", "allow"),
            ],
        ),
    ];
    for (flags, requests) in cases {
        import(&world, &format!("--upstream=http://app:3000 {flags}"))
            .await
            .assert(0, "prefix: /oauth2");
        for (request, wanted) in *requests {
            assert_eq!(decision(&world, request).await, *wanted, "{flags}: {request}");
        }
    }
}

#[tokio::test]
async fn a_head_that_stays_closed_below_an_api_route_is_not_redirected() {
    let world = World::without_gateway().await;
    let flags = "--upstream=http://app:3000 --email-domain=* --skip-auth-route=GET=^/api/x$ --api-route=^/api/";
    import(&world, flags).await.assert(0, "  - HEAD\n  allow: authenticated\n  api: true\n");
}

#[tokio::test]
async fn forward_auth_and_redis_are_carried_over_without_their_secrets() {
    let world = World::without_gateway().await;
    let flags = "--upstream=static://202 --set-xauthrequest --email-domain=example.com --reverse-proxy=true --trusted-proxy-ip=10.0.0.0/8 \
        --session-store-type=redis --redis-connection-url=rediss://u:hunter2@redis:6380/2 --cookie-domain=.example.com \
        --redirect-url=https://auth.example.com/oauth2/callback --whitelist-domain=.example.com --from-the-future=hunter2";
    let ran = import(&world, flags).await;
    for words in [
        "forward_auth: nginx",
        "X-Auth-Request-User: '{subject}'",
        "rediss://u:${REDIS_PASSWORD}@redis:6380/2",
        "domain: example.com",
        "- whitelist_domains:",
        "- from_the_future:",
    ] {
        ran.assert(0, words);
    }
    assert!(!format!("{ran:?}").contains("hunter2"));
}

#[tokio::test]
async fn settings_that_had_no_effect_get_none() {
    let world = World::without_gateway().await;
    let flags = "--email-domain=* --skip-auth-route=^/api/ --trusted-ip=10.0.0.0/8 --insecure-oidc-allow-unverified-email --cookie-domain=.example.com --scope=email";
    let ran = import(&world, flags).await;
    ran.assert(0, "- skip_auth_routes: under forward-auth");
    assert!(!ran.stdout.contains("trust_email"));
    assert_eq!(decision(&world, "GET /api/x --from 10.1.1.1").await, "login");
}

#[tokio::test]
async fn only_what_had_an_effect_is_reported_as_lost() {
    let world = World::without_gateway().await;
    let base = "--upstream=http://app:3000 --email-domain=* --provider=oidc";
    let harmless = "--redis-connection-url=redis://a --redis-insecure-skip-tls-verify --github-org=a --azure-tenant=a --login-url=http://a \
        --cookie-httponly=true --ssl-insecure-skip-verify=false --ping-path=/ping --htpasswd-user-group=a --logging-max-age=3 \
        --extra-jwt-issuers=a=b --tls-min-version=TLS1.3 --approval-prompt=auto --flush-interval=2s --real-client-ip-header=X-Real-IP";
    let ran = import(&world, &format!("{base} {harmless}")).await;
    assert!(ran.code == 0 && !ran.stdout.contains("Not carried over"), "{}", ran.stdout);
    for flag in [
        "ssl-insecure-skip-verify",
        "ping-path=/up",
        "cookie-httponly=false",
        "force-https",
        "backend-logout-url=http://a",
    ] {
        let key = flag.split('=').next().unwrap().replace('-', "_");
        import(&world, &format!("{base} --{flag}")).await.assert(0, &format!("- {key}: "));
    }
}

#[tokio::test]
async fn old_flags_and_any_listen_address_are_read() {
    let world = World::without_gateway().await;
    for (address, listen) in [
        ("oauth2-proxy:4181", "0.0.0.0:4181"),
        ("http://[::1]:80", "[::1]:80"),
        ("unix:///run/a", "127.0.0.1:4180"),
    ] {
        let flags = format!(
            "-cookie-secret -hunter2 -skip-provider-button -email-domain example.com -http-address={address}"
        );
        let ran = import(&world, &flags).await;
        ran.assert(0, listen);
        assert!(ran.stdout.contains("- example.com") && !ran.stdout.contains("hunter2"));
    }
}

#[tokio::test]
async fn what_cannot_be_read_is_refused() {
    let world = World::without_gateway().await;
    world.write("bad.cfg", "a = 1\nclient_secret = hunter2");
    for (flags, words) in [
        ("", "nothing to import"),
        ("--alpha-config=a.yaml", "alpha config"),
        ("--config bad.cfg", "line 2"),
        ("hunter2", "not a flag"),
        ("--cookie-samesite=often", "needs your hand"),
    ] {
        let ran = import(&world, flags).await;
        ran.assert(1, words);
        assert!(!ran.stderr.contains("hunter2"));
    }
}
