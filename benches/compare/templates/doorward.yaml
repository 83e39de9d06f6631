listen: 127.0.0.1:{{port}}
public_url: {{origin}}
upstream: http://127.0.0.1:{{app_port}}
workers: {{workers}}
log: { format: json, access: {{access_log}} }
{{settings}}

session:
  secrets: ["{{secret}}"]
  store: {{store}}

providers:
  - id: corp
    client_id: doorward
    client_secret: "{{secret}}"
    {{provider}}
  {{more_providers}}

routes:
  {{routes}}
