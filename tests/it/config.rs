use std::path::Path;

use doorward::internals::check;

use crate::support::*;

const LEAST: &str = "\
public_url: https://app.example.com
upstream: http://127.0.0.1:3000
session:
  secrets: [0123456789abcdef0123456789abcdef]
providers:
  - id: corp
    type: oidc
    issuer: https://sso.example.com
    client_id: doorward
    client_secret: hunter2
routes:
  - path: /**
    allow: authenticated
";

fn report(yaml: &str) -> String {
    check(yaml, Path::new(""), &[]).expect_err(yaml)
}

/// Each case of `fixtures/config-mistakes.txt` is `old => new` for the least config, then the
/// line and the words of the one error that this must cause.
#[test]
fn each_mistake_is_one_error_with_its_line_and_cause() {
    check(LEAST, Path::new(""), &[]).unwrap();
    let mut wrong = Vec::new();
    for case in include_str!("../fixtures/config-mistakes.txt").split("\n\n") {
        let (change, expected) = case.trim_end().rsplit_once('\n').unwrap();
        let ((old, new), (line, words)) =
            (change.split_once(" => ").unwrap(), expected.split_once(": ").unwrap());
        let yaml = if old == "+" { format!("{LEAST}{new}") } else { LEAST.replacen(old, new, 1) };
        let said = check(&yaml, Path::new(""), &[]).err().unwrap_or_default();
        let right = said.starts_with(&format!("doorward.yaml:{line}:"))
            && said.contains(words)
            && said.matches(": error: ").count() == 1;
        if !right || said.contains("hunter2") || said.contains("0123456789abcdef") {
            wrong.push(format!("{case}\n{said}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

#[test]
fn all_mistakes_are_reported_at_once_with_their_lines() {
    let yaml = LEAST
        .replace("type: oidc", "type: oidc\n    scope: [a]")
        .replace("authenticated", "{ roles: [admin] }");
    let expected = "\
doorward.yaml:8:5: error: unknown key `scope` for this `type`; did you mean `scopes`?
    8 |     scope: [a]
      |     ^

doorward.yaml:14:22: error: unknown role `admin`; none is defined
   14 |     allow: { roles: [admin] }
      |                      ^

doorward.yaml:15:9: error: expected an address and port like 0.0.0.0:4180
   15 | listen: everywhere
      |         ^";
    assert_eq!(report(&format!("{yaml}listen: everywhere")), expected);
}

#[test]
fn all_unset_variables_are_named_in_one_message() {
    let said = report(&LEAST.replace("hunter2", "${B}").replace("doorward", "${A}-${B}-${C:-c}"));
    assert!(
        said.contains("unset variables: A, B;") && said.matches("error").count() == 1,
        "{said}"
    );
}

#[tokio::test]
async fn a_variable_stays_text_and_a_secret_file_is_found_beside_the_config() {
    let world = World::without_gateway().await;
    world.write("secret", "from a file\n");
    let value = "x, allow: anyone }] # ${NOT} {{";
    let yaml = "provider: { client_id: doorward, client_secret: { file: secret }, client_auth: post, authorize_params: { v: '${V}$$' } }";
    let gateway = world.spawn_with(yaml, &[("V", value)]).await;
    gateway.browser().visit("/").await.assert(200, "from the app");
    assert_eq!(world.provider.last("authorize").params["v"], format!("{value}$"));
    assert_eq!(world.provider.last("token").params["client_secret"], "from a file");
}
