use crate::support::local::*;
use crate::support::*;

/// `htpasswd -nbB x 'old pässword'`
const BCRYPT: &str = "$2y$05$pCd26x6SyRJZgpkYrx/KremNWOAdpMzKljYKitTPGFyn0J/c.7rl2";

pub async fn listed(site: &Site) -> Vec<Value> {
    serde_json::from_str(&site.manage("list --json").await).unwrap()
}

#[tokio::test]
async fn a_users_life_on_the_command_line() {
    let site = Site::start().await;
    site.manage("add Ana@example.com --username ana --group a,b").await;
    let user = listed(&site).await[0]["user"].as_str().unwrap().to_owned();
    assert!(site.manage("list").await.contains("ana@example.com  ana       a,b"));
    assert_eq!(site.manage(&format!("groups {user} --add c --remove a")).await, "b\nc\n");
    assert_eq!(site.manage("groups ana --clear").await, "");

    let browser = site.signed_in("ana").await;
    assert_eq!(site.users("passwd ana", &format!("{NEW_PASSWORD}\r\n")).await.code, 0);
    site.world.wait(2);
    assert_eq!(browser.status("/").await, 401);

    site.manage("disable ana").await;
    browser.sign_in("ana", "wrong").await.assert(400, "do not match");
    browser.sign_in("ana", NEW_PASSWORD).await.assert(403, "disabled");
    for purpose in ["forgot", "email_link"] {
        browser.ask(purpose, "ana@example.com").await.assert(200, "Check your email");
    }
    assert_eq!(site.ask(&browser, "email_link", "bo@example.com").await.1.to, "bo@example.com");
    site.manage("enable ana").await;
    site.world.wait(2);
    browser.sign_in("ana", NEW_PASSWORD).await.assert(200, "from the app");

    site.manage("remove ana").await;
    site.manage("add ana@example.com").await;
    site.world.wait(2);
    assert_eq!(browser.status("/").await, 401);
    assert_ne!(listed(&site).await[0]["user"], user);
}

#[tokio::test]
async fn mistakes_are_named() {
    let site = Site::start().await;
    site.manage("add ana").await;
    for (args, input, words) in [
        ("add ANA", PASSWORD, "already"),
        ("add a@b@c", PASSWORD, "address is not valid"),
        ("add a:b", PASSWORD, "user name"),
        ("add bo", "", "standard input"),
        ("passwd ana", "password123", "too common"),
        ("disable bo", "", "no such user"),
        ("import missing.csv", "", "cannot be read"),
    ] {
        let ran = site.users(args, input).await;
        assert!(ran.code == 1 && ran.stderr.contains(words) && ran.stdout.is_empty(), "{ran:?}");
    }
    site.world.write("doorward.yaml", site.world.config(""));
    assert!(site.users("list", "").await.stderr.contains("add `accounts:"));
}

#[tokio::test]
async fn bcrypt_hashes_work_and_are_upgraded() {
    let site = Site::start().await;
    site.world.write(
        "htpasswd",
        format!("# format: user, hash, name\nana:{BCRYPT}\r\n\nbo@example.com:{BCRYPT}"),
    );
    assert_eq!(site.manage("import htpasswd").await, "2 users imported\n");
    let has_argon = || {
        String::from_utf8_lossy(
            &std::fs::read(site.world.folder.path().join("accounts.db-wal")).unwrap(),
        )
        .contains("$argon2id$")
    };
    site.world.browser().sign_in("ana", "wrong").await.assert(400, "do not match");
    assert!(!has_argon());
    for _ in 0..2 {
        site.world.browser().sign_in("ana", "old pässword").await.assert(200, "from the app");
        assert!(has_argon());
    }
}

#[tokio::test]
async fn csv_is_read_as_spreadsheets_save_it() {
    let site = Site::start().await;
    let table = |n, by: &str| {
        format!(
            "E-mail{by}Name{by}Groups{by}Password Hash{by}\r\nu{n}@example.com{by}\"José \"\"Z\"\" €\"{by}\"a, b\"{by}{BCRYPT}{by}\r\n{by}{by}{by}{by}\r\n"
        )
    };
    let utf16 = |text: String| {
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()
    };
    let windows = |text: String| {
        text.chars().map(|c| if c == '€' { 128 } else { c as u8 }).collect::<Vec<_>>()
    };
    let files = [
        format!("\u{feff}{}", table(0, ",")).into_bytes(),
        windows(table(1, ";")),
        utf16(table(2, "\t")),
        format!("sep=;\n{}", table(3, ";")).into_bytes(),
        table(4, ",").replace('\n', "").into_bytes(),
    ];
    for file in files {
        site.world.write("users.csv", file);
        site.manage("import users.csv").await;
    }
    let users = listed(&site).await;
    assert!(
        users.len() == 5
            && users
                .iter()
                .all(|user| user["name"] == "José \"Z\" €" && user["groups"] == json!(["a", "b"])),
        "{users:?}"
    );
    site.world.write("users.csv", format!("username,password\nplain,{PASSWORD}"));
    site.manage("import users.csv").await;
    site.signed_in("plain").await;
}

#[tokio::test]
async fn an_import_with_a_bad_row_adds_nobody() {
    let site = Site::start().await;
    for (file, words) in [
        ("email,name\na@example.com,A\n\nnot-an-address,B", "row 4: the address"),
        (
            "email\na@example.com\nb@example.com\nA@example.com",
            "row 4: an existing user or an earlier row",
        ),
        ("email,pasword\na@example.com,hunter2", "row 1: column 2"),
        ("email,password\na@example.com,hunter2", "row 2: the password is refused"),
        ("email,groups\na@example.com,x,hunter2", "row 2: a cell is under no heading"),
        (
            "email,groups\na@example.com,\"staff\nb@example.com,hunter2",
            "row 2: a cell has a line break",
        ),
        ("name\nAna", "row 2: there is neither"),
        (&format!("a:{BCRYPT}\nb:$apr1$hunter2"), "row 2: only bcrypt"),
        (&format!("a:{}", BCRYPT.replace("$05$", "$31$")), "row 1: only bcrypt"),
        ("email\n", "holds no users"),
    ] {
        site.world.write("users", file);
        let ran = site.users("import users", "").await;
        assert!(
            ran.code == 1 && ran.stderr.contains(words) && !ran.stderr.contains("hunter2"),
            "{words}: {ran:?}"
        );
    }
    site.world.write("users", ["username,name\na,Dénâ\nb,".as_bytes(), b"\xe9"].concat());
    site.users("import users", "").await.assert(1, "line 3 is not UTF-8");
    assert!(listed(&site).await.is_empty());
}
