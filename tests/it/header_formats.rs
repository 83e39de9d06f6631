//! `encoding` and `separator` of a header.

use crate::support::*;

#[tokio::test]
async fn values_are_encoded_and_joined_as_each_header_asks() {
    let world = World::start(
        "routes: [{ path: /**, allow: authenticated }]
headers:
  X-Plain: '{name}'
  X-Raw: { value: '{name}', encoding: utf8 }
  X-Piped: { value: '{groups}', separator: '|' }",
    )
    .await;
    world.provider.set().user["name"] = "Zoë".into();
    world.provider.set().user["groups"] = json!(["a|admins", "b,c"]);
    world.signed_in().await;
    let headers = world.app.last().headers;
    let got = ["x-plain", "x-raw", "x-piped"]
        .map(|name| str::from_utf8(headers[name].as_bytes()).unwrap());
    assert_eq!(got, ["Zo%C3%AB", "Zoë", "a%7Cadmins|b,c"]);
}

#[tokio::test]
async fn a_separator_that_could_not_be_escaped_is_refused() {
    let world = World::without_gateway().await;
    for separator in ["%", "a", "\\n"] {
        let yaml = format!(
            "headers: {{ X-Groups: {{ value: '{{groups}}', separator: \"{separator}\" }} }}"
        );
        world.command_on(&yaml, "check").await.assert(1, "a separator is");
    }
}
