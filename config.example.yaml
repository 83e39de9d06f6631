# A config for a company's internal app. Copy it to doorward.yaml, change what differs, and run
# `doorward check`. docs/reference.md lists every key.
#
# It reads these environment variables, which can also come from `--env-file .env`:
#   SESSION_SECRET       make one with `doorward secret`
#   CORP_CLIENT_SECRET   from your provider's console
# Any secret can also come from a file: `client_secret: { file: /run/secrets/corp }`.

# The URL that users open and sign in at. With https, the session cookie is Secure.
public_url: https://app.example.com

# The app that requests are proxied to: http://, https://, h2c:// or unix:PATH. See docs/proxying.md.
upstream: http://127.0.0.1:3000
# upstream: { url: "http://127.0.0.1:3000", connect_timeout: 5s, response_timeout: 60s }

listen: 0.0.0.0:4180
# prefix: /_auth                          # where Doorward's own endpoints live
# tls: { cert: cert.pem, key: key.pem }   # serve HTTPS without a proxy in front
# tls: { acme: { email: ops@example.com, storage: certs } }   # or use Let's Encrypt: docs/hosts.md
# workers: 4                              # default: as many as the CPU quota allows
# max_connections: 20000
# limits: { connections_per_client: 1000, idle_connection: 75s, buffer_memory: 32MiB }   # see docs/operations.md

# The load balancer or reverse proxy in front of Doorward, here one on the same machine that
# terminates TLS. X-Forwarded-* headers are trusted only from these addresses.
trusted_proxies: [127.0.0.1]
# trusted_origins: [https://admin.example.com]   # exempt from CSRF protection
# forward_auth: nginx   # or traefik, caddy, envoy: see docs/forward-auth.md

# log: { level: info, format: auto, access: true }
# tracing: { otlp: "http://127.0.0.1:4318", sample: 0.1 }   # send OpenTelemetry traces

# See docs/sessions.md.
session:
  # To rotate, put a new secret first, and remove the old one after `idle_timeout`. Personal tokens
  # that were not used in between stop working.
  secrets: ["${SESSION_SECRET}"]
  lifetime: 7d
  idle_timeout: 24h
  # store: sqlite:doorward.db   # default: cookie; also memory, postgres://… and redis://…
  # claims: [locale]            # keep only these, besides those that rules and headers read
  # cookie:
  #   name: doorward
  #   domain: example.com       # one sign-in for all hosts below this domain
  #   same_site: lax

# See docs/providers.md, which has recipes for google, github, cognito, entra, keycloak, gitlab,
# auth0, okta and facebook.
providers:
  # Register https://app.example.com/_auth/callback/corp as its redirect URL.
  - id: corp
    type: oidc
    name: Company login
    issuer: https://sso.example.com
    client_id: doorward
    client_secret: ${CORP_CLIENT_SECRET}
    # Many providers need offline_access to send a refresh token, which keeps groups up to date.
    scopes: [openid, email, profile, offline_access]
    # claims: { groups: memberships }   # if groups are not in `groups`
    # trust_email: true                 # only if users cannot choose their own address
    # mfa_acr: [gold]                   # acr values that mean a second factor
    # bearer: { audiences: [api] }      # accept this issuer's JWTs from programs
    # ca: corp-ca.pem                   # a private certificate authority
    # discovery_url: http://sso:8080/.well-known/openid-configuration
    # refresh_interval: 1h
    # outage_grace: 15m
    # logout: false                     # leave the provider's own session alone at sign-out

  # - id: github
  #   type: github
  #   client_id: ${GITHUB_CLIENT_ID}
  #   client_secret: ${GITHUB_CLIENT_SECRET}

  # LDAP or Active Directory. See docs/ldap.md.
  # - id: directory
  #   type: ldap
  #   url: ldaps://ldap.example.com
  #   bind_dn: cn=doorward,dc=example,dc=com
  #   bind_password: ${LDAP_PASSWORD}
  #   base_dn: dc=example,dc=com

  # Sign-in without an external provider. See docs/accounts.md.
  # - id: local
  #   type: password             # needs `accounts`; add people with `doorward users add`
  #   min_length: 10
  #   passkeys: true             # see docs/people.md
  # - id: guest
  #   type: email_link           # needs `mail`
  #   allow: [partner.example]   # addresses and domains, or `anyone`
  #   lifetime: 30m

# The users of the `password` provider, and blocks and added groups for anyone. See docs/blocks.md.
# accounts:
#   database: sqlite:doorward.db   # or postgres://…
#   registration: closed           # or, with `mail`, open or a list of domains
#   secrets: ["${ACCOUNTS_SECRET}"]   # encrypts the stored 2FA (TOTP) keys

# The admin console, at /_auth/console. See docs/people.md.
# console: { allow: { roles: [admin], mfa: true } }

# Sends email links, and the codes for registration and password resets.
# mail:
#   url: smtps://login:${SMTP_PASSWORD}@mail.example.com   # smtp:// uses STARTTLS
#   from: Example <login@example.com>

# Keys for programs. `doorward keys new ci` prints a key and its entry. See docs/programs.md.
# api_keys:
#   - { name: ci, sha256: "${CI_KEY_SHA256}", groups: [robots] }

# Personal access tokens and `doorward login`. They need a SQLite, PostgreSQL or Redis
# `session.store`. See docs/tokens.md.
# tokens: { allow: { roles: [staff] }, lifetime: 90d }

# Named conditions. The app gets the user's roles in X-Forwarded-Roles. See docs/rules.md.
roles:
  staff: { email_domains: [example.com] }
  admin: { roles: [staff], groups: [ops] }

# Checked before the route's own rule, except on routes for `anyone`.
require:
  - name: not-suspended
    allow: { not: { groups: [suspended] } }
    # on_deny: { redirect: "https://help.example.com/suspended" }

# The first route that matches decides. A request that matches none gets a 403.
routes:
  - { path: /assets/**, methods: [GET], allow: anyone }
  - { path: /favicon.ico, allow: anyone }

  # The app checks these senders' signatures itself.
  - { path: /webhooks/*, methods: [POST], max_body: 1MiB, allow: anyone }

  # `from` only selects a route, so the second one is needed to keep everyone else out.
  # A proxy in this network must be in `trusted_proxies`, or all of its clients would match.
  - { path: /internal/**, from: [10.0.0.0/8], allow: anyone }
  - { path: /internal/**, allow: nobody }

  # An admin whose sign-in is older than an hour is sent to sign in again.
  - name: admin-area
    path: /admin/**
    allow: { roles: [admin], signed_in_within: 1h }   # add `mfa: true` for a second factor

  # People may change their own profile, and admins anyone's.
  - name: own-profile
    path: /api/users/{id}/**
    methods: [POST, PUT, PATCH, DELETE]
    api: true
    allow:
      any:
        - { roles: [staff], users: ["corp:{id}"] }
        - roles: [admin]

  - name: api
    path: /api/**
    api: true   # answer 401 or 403 in JSON, and never redirect
    allow: { any: [{ roles: [staff] }, { groups: [robots] }] }
    rate_limit: 600/1m   # for each user; further requests get a 429
    # hosts: [api.example.com]
    # upstream: http://127.0.0.1:9000
    # strip_prefix: /api
    # cors_preflight: true

  # An MCP server, whose clients sign in with OAuth. It needs a store, as `tokens` does.
  # See docs/mcp.md.
  # - path: /mcp/**
  #   upstream: http://127.0.0.1:8000
  #   allow: { roles: [staff] }
  #   mcp:
  #     tools:
  #       - { name: "delete_*", allow: { roles: [admin] } }
  #       - { name: "*", allow: authenticated }

  # An app on another domain, with the same sign-in. It needs a `session.store` other than cookie.
  # Routes without `hosts` match on every host, so put this one first to keep them off its host.
  # See docs/hosts.md.
  # - title: Wiki
  #   hosts: [wiki.example.org]
  #   path: /**
  #   upstream: http://127.0.0.1:3001
  #   allow: { roles: [staff] }

  - name: app
    path: /**
    allow: { roles: [staff] }

# The app always gets X-Forwarded-User, -Email, -Preferred-Username, -Groups and -Roles, unless
# they are dropped here. See docs/proxying.md.
headers:
  X-Forwarded-Name: "{name}"
  # X-Department: "{claims.department}"
  # X-Doorward-Assertion: "{assertion}"   # a signed JWT; its keys are at /_auth/jwks.json
  # Authorization: "Bearer {access_token}"
  # X-Forwarded-Groups: null              # drop a default

# `doorward check` runs these. `doorward diff OLD NEW` shows who gains or loses access in a change.
tests:
  - { request: GET /assets/app.css, expect: allow }
  - { request: GET /admin, expect: login }
  - { request: GET /admin, as: { email: bo@example.com }, expect: deny }
  - { request: GET /admin, as: { email: ana@example.com, groups: [ops] }, expect: allow }
  - { request: GET /internal/status, from: 10.1.2.3, expect: allow }

# Prometheus metrics and health checks on a port of their own.
# admin: { listen: "127.0.0.1:4181" }

# branding: { name: Example Corp, logo: logo.svg, color: "#0f766e" }
