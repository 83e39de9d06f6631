//! The docs stay true: their configs are valid, their links lead somewhere, and what is generated is current.

use std::path::{Path, PathBuf};

use crate::support::*;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages() -> Vec<(PathBuf, String)> {
    let paths = ["", "docs", "docs/guides"]
        .into_iter()
        .flat_map(|folder| root().join(folder).read_dir().unwrap())
        .map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.extension().is_some_and(|end| end == "md"))
        .map(|path| (path.clone(), std::fs::read_to_string(path).unwrap()))
        .collect()
}

/// A block is a whole config, or top-level keys that replace those of the least one.
#[tokio::test]
async fn every_example_config_is_valid() {
    let world = World::without_gateway().await;
    world.write("logo.svg", "<svg/>");
    std::fs::create_dir(world.folder.path().join("templates")).unwrap();
    let least: serde_yaml::Mapping =
        serde_yaml::from_str(&world.config("routes: { path: /**, allow: authenticated }")).unwrap();
    let mut count = 0;
    for (path, page) in pages() {
        for block in page.split("```yaml\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
            let mut rest = least.clone();
            rest.retain(|key, _| {
                !block.lines().any(|line| line.starts_with(&format!("{}:", key.as_str().unwrap())))
            });
            let rest = if rest.is_empty()
                || block.starts_with("public_url")
                    && block.contains("\nroutes:")
                    && block.contains("\nsession:")
            {
                String::new()
            } else {
                serde_yaml::to_string(&rest).unwrap()
            };
            world.write("doorward.yaml", format!("{block}{rest}"));
            let ran = world.command(&["check", "--no-secrets"]).await;
            assert_eq!(ran.code, 0, "{}: {ran:#?}", path.display());
            count += 1;
        }
    }
    assert!(count > 30, "{count}");
    for example in
        ["config.example.yaml", "deploy/compose/doorward.yaml", "deploy/kubernetes/doorward.yaml"]
    {
        world
            .command(&[
                "check",
                "--no-secrets",
                "--strict",
                "-c",
                root().join(example).to_str().unwrap(),
            ])
            .await
            .assert(0, "passed");
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        heading
            .trim_start_matches('#')
            .trim()
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for (path, page) in pages() {
        for link in page
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|link| !link.contains("://"))
        {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_heading = || {
                std::fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            assert!(
                target.exists() && (wanted.is_empty() || has_heading()),
                "{}: {link}",
                path.display()
            );
        }
    }
}

#[tokio::test]
async fn the_schema_and_the_reference_are_current() {
    let world = World::without_gateway().await;
    for (args, file) in [
        (&["schema"][..], "docs/doorward.schema.json"),
        (&["schema", "--markdown"], "docs/reference.md"),
    ] {
        let printed = world.command(args).await.stdout;
        assert!(
            printed == std::fs::read_to_string(root().join(file)).unwrap(),
            "run: cargo run -- {} > {file}",
            args.join(" ")
        );
        assert!(!printed.contains("|  |"), "a key has no doc comment");
    }
}
