# What the gateways of `dist/train` share.
listen: 127.0.0.1:${PORT}
public_url: ${ORIGIN}
upstream: http://127.0.0.1:${APP_PORT}
# The counters are not atomic.
workers: 1
session:
  secrets: ["${SECRET}"]
  store: ${STORE}
providers:
  - id: corp
    type: oauth2
    client_id: doorward
    client_secret: ${SECRET}
    authorize_url: http://127.0.0.1:${APP_PORT}/provider/authorize
    token_url: http://127.0.0.1:${APP_PORT}/provider/token
    userinfo_url: http://127.0.0.1:${APP_PORT}/provider/userinfo
routes:
  - { path: /medium, allow: anyone }
  - { path: /admin/**, allow: { groups: [admins] } }
  - { path: /api/**, rate_limit: 1000000/s, max_body: 10MiB, allow: authenticated }
  - { path: /h2c/**, strip_prefix: /h2c, upstream: "h2c://127.0.0.1:${H2C_PORT}", allow: authenticated }
  - { path: /**, allow: { groups: [staff] } }
