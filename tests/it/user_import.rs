//! `users import`, on the files that spreadsheets and directories write.

use crate::support::local::*;
use crate::support::process::Ran;
use crate::support::*;
use crate::users::listed;

async fn import(site: &Site, file: impl AsRef<[u8]>, flags: &str) -> Ran {
    site.world.write("users.csv", file);
    site.users(format!("import users.csv {flags}").trim(), "").await
}

/// The address, the name and whether it is disabled, for each user.
async fn summary(site: &Site) -> Value {
    listed(site)
        .await
        .iter()
        .map(|user| json!([user["email"], user["name"], user["disabled"]]))
        .collect()
}

#[tokio::test]
async fn a_legacy_encoding_is_read_rightly_or_refused() {
    let site = Site::start().await;
    let mut expected = Vec::new();
    for (label, name) in [
        ("windows-1251", "Иван Петров"),
        ("windows-1251", "Ян"),
        ("windows-1250", "Łukasz Wałęsa"),
        ("windows-1253", "Γιώργος"),
        ("shift_jis", "山田太郎"),
        ("gbk", "王伟"),
    ] {
        let email = format!("u{}@example.com", expected.len());
        let text = format!("email,name\n{email},{name}\n");
        let (file, ..) = encoding_rs::Encoding::for_label(label.as_bytes()).unwrap().encode(&text);
        import(&site, &file, "").await.assert(1, "--encoding");
        import(&site, &file, &format!("--encoding {label}")).await.assert(0, "1 user imported");
        expected.push(json!([email, name, false]));
    }
    import(&site, b"email,name\nz@example.com,Ren\xe9e Mu\xf1oz", "")
        .await
        .assert(0, "read as windows-1252");
    expected.push(json!(["z@example.com", "Renée Muñoz", false]));
    assert_eq!(summary(&site).await, json!(expected));
}

#[tokio::test]
async fn titles_and_other_columns_are_ignored_and_named() {
    let site = Site::start().await;
    let ran = import(
        &site,
        "Staff list: March;;\n\nName;E-mail;Department\nAna;ana@example.com;Sales, north\n",
        "",
    )
    .await;
    ran.assert(0, "row 1 is above the headings");
    ran.assert(0, "these columns were ignored: Department");
    assert_eq!(summary(&site).await, json!([["ana@example.com", "Ana", false]]));
    import(&site, "bo@example.com,Bo\nemail,name\ncy@example.com,Cy", "")
        .await
        .assert(1, "row 1: this seems to be a user");
}

#[tokio::test]
async fn a_column_that_may_decide_who_gets_in_is_never_ignored_unasked() {
    let site = Site::start().await;
    for (index, heading) in [
        "Roles",
        "Member of",
        "Gruops",
        "Kennwort",
        "Is locked",
        "State",
        "Account expires",
        "Пароль",
        "userAccountControl",
        "Account (disabled)",
        "Can log in",
        "Password (SHA-1)",
    ]
    .into_iter()
    .enumerate()
    {
        let file = format!("email,{heading}\nu{index}@example.com,x");
        import(&site, &file, "").await.assert(1, "--ignore-column 2");
        import(&site, &file, "--ignore-column 2").await.assert(0, "1 user imported");
    }
    for file in [
        "email,status\na@example.com,on leave",
        "email,enabled\na@example.com",
        "email,status\na@example.com,yes",
        "username,notes\nana,\"new\nbo,x",
    ] {
        import(&site, file, "").await.assert(1, "row 2: ");
    }
}

#[tokio::test]
async fn the_exports_of_google_and_entra_keep_who_is_disabled() {
    let site = Site::start().await;
    let google = "First Name [Required],Last Name [Required],Email Address [Required],Password [Required],Password Hash Function [UPLOAD ONLY],\
        Org Unit Path [Required],New Primary Email [UPLOAD ONLY],Status [READ ONLY],Recovery Email,Work Address,2sv Enrolled [READ ONLY],\
        Change Password at Next Sign-In,New Status [UPLOAD ONLY],Gemini Limit Status [READ ONLY]\n\
        Ana,Lima,a@example.com,****,,/,,Active,x@other.test,\"1 Road\nTown\",True,False,,\n\
        Bo,Chen,b@example.com,****,,/Sales,,Suspended,,,False,False,,\n";
    let entra = "userPrincipalName,displayName,surname,mail,id,userType,accountEnabled,state,ageGroup,legalAgeGroupClassification,invitationState\n\
        c@example.com,Cy Diaz,Diaz,,1,Member,True,WA,,,\n\
        d_example.com#EXT#@x.onmicrosoft.com,Di,,d@example.com,2,Guest,False,,,,Accepted\n";
    let template = format!(
        "version:v1.0,,,\nName [displayName] Required,User name [userPrincipalName] Required,Initial password [passwordProfile] Required,\
         Block sign in (Yes/No) [accountEnabled] Required,State or province [state]\n\
         Example: Some One,one@example.com,x,No,\nEd,e@example.com,{PASSWORD},No,\nFi,f@example.com,,Yes,\n"
    );
    for file in [google, entra, &template] {
        import(&site, file, "").await.assert(0, "2 users imported, 1 of them disabled");
    }
    let users = [
        ("a", "Ana Lima", false),
        ("b", "Bo Chen", true),
        ("c", "Cy Diaz", false),
        ("d", "Di", true),
        ("e", "Ed", false),
        ("f", "Fi", true),
    ];
    assert_eq!(
        summary(&site).await,
        json!(users.map(|(login, name, disabled)| (
            format!("{login}@example.com"),
            name,
            disabled
        )))
    );
    site.signed_in("e@example.com").await;
    import(&site, google.replace("****,", "5f4dcc3b5aa765d61d8327deb882cf99,MD5"), "")
        .await
        .assert(1, "only bcrypt");
}
