//! `branding`: how Doorward's own pages and mails look.

use std::collections::BTreeMap;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::yaml::{At, Parsed, did_you_mean};

/// The files that a folder of templates can replace or, for the last, add.
pub const TEMPLATE_NAMES: &str = "layout.html icons.html notice.html fields.html account.html ask_for_mail.html \
    change_password.html confirm_link.html denied.html enrol.html launcher.html message.html onward.html recovery_codes.html \
    add_passkey.html setup.html console.html console_access.html console_events.html console_link.html \
    console_tokens.html grants.html new_token.html token_made.html consent.html client_mistake.html \
    device_code.html device_approval.html device_answered.html \
    console_sessions.html console_user.html console_users.html second_factor.html sign_in.html sign_out.html signed_out.html verify.html mail.html mail.txt custom.css";
/// The logo is part of every page.
const MAX_LOGO_BYTES: u64 = 256 * 1024;

#[derive(Default)]
pub struct Branding {
    pub name: Option<String>,
    /// A `data:` URL.
    pub logo: Option<String>,
    pub color: Option<Color>,
    pub templates: BTreeMap<String, String>,
}

#[derive(Clone, Copy)]
pub struct Color(pub [u8; 3]);

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BrandingFile {
    /// What pages, mails and authenticator apps call the site. Default: the host of `public_url`.
    name: Option<At<String>>,
    /// An SVG, PNG, JPEG, WebP or GIF file of up to 256 KiB.
    logo: Option<At<String>>,
    /// The colour of buttons and links, as `"#2450c8"`. It is darkened or lightened until text is readable.
    #[serde(alias = "colour")]
    color: Option<Parsed<Color>>,
    /// A folder with templates that replace the built-in ones, and `custom.css`.
    templates: Option<At<String>>,
}

impl BrandingFile {
    pub fn check(self, checker: &mut Checker) -> Branding {
        Branding {
            name: self.name.map(|name| check_name(name, checker)),
            logo: self.logo.and_then(|path| image(&path, checker)),
            color: self.color.map(|color| color.0),
            templates: self.templates.map(|folder| templates(&folder, checker)).unwrap_or_default(),
        }
    }
}

pub fn check_name(name: At<String>, checker: &mut Checker) -> String {
    if name.chars().count() > 100 || name.contains(char::is_control) {
        checker.error(name.place, "a name has up to 100 characters, on one line");
    }
    name.value
}

/// The file as a `data:` URL.
pub fn image(path: &At<String>, checker: &mut Checker) -> Option<String> {
    let read = read_image(&checker.watch(path));
    checker.take(path.place, read)
}

fn read_image(path: &std::path::Path) -> Result<String, String> {
    let kind = match path.extension().and_then(|end| end.to_str()).unwrap_or_default().to_ascii_lowercase().as_str() {
        "svg" => "svg+xml".into(),
        "jpg" => "jpeg".into(),
        end @ ("png" | "jpeg" | "webp" | "gif") => end.to_owned(),
        _ => return Err("expected a file that ends in .svg, .png, .jpg, .webp or .gif; pages load nothing from elsewhere".into()),
    };
    let unreadable = |error| format!("{}: cannot be read: {error}", path.display());
    if std::fs::metadata(path).map_err(unreadable)?.len() > MAX_LOGO_BYTES {
        return Err("the image is larger than 256 KiB".into());
    }
    Ok(format!(
        "data:image/{kind};base64,{}",
        STANDARD.encode(std::fs::read(path).map_err(unreadable)?)
    ))
}

fn templates(folder: &At<String>, checker: &mut Checker) -> BTreeMap<String, String> {
    let path = checker.watch(folder);
    let entries = std::fs::read_dir(&path)
        .map_err(|error| format!("{}: cannot be read: {error}", path.display()));
    let names = checker
        .take(folder.place, entries)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.file_name().to_string_lossy().into_owned());
    let mut templates = BTreeMap::new();
    // Kubernetes and editors keep files of their own there.
    for name in names.filter(|name| !name.starts_with('.') && !name.ends_with('~')) {
        if TEMPLATE_NAMES.split(' ').all(|known| known != name) {
            checker.error(
                folder.place,
                format!(
                    "{name} replaces no template; {}",
                    did_you_mean(&name, TEMPLATE_NAMES.split(' '))
                ),
            );
        } else if let Some(text) = checker.file(folder.place, &format!("{}/{name}", **folder)) {
            if let Some(error) =
                minijinja::Environment::new().template_from_named_str(&name, &text).err()
                && !name.ends_with(".css")
            {
                checker.error(folder.place, error.to_string());
            }
            templates.insert(name, text);
        }
    }
    templates
}

impl FromStr for Color {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.strip_prefix('#').unwrap_or(text).to_ascii_lowercase();
        let digits = if digits.len() == 3 {
            digits.chars().flat_map(|digit| [digit; 2]).collect()
        } else {
            digits
        };
        let bytes = data_encoding::HEXLOWER.decode(digits.as_bytes()).unwrap_or_default();
        bytes.try_into().map(Self).map_err(|_| "expected a colour like \"#2450c8\"")
    }
}
