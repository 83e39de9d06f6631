//! Judging, hashing and verifying passwords, on threads that give way to proxied traffic.

use std::sync::LazyLock;

use argon2::password_hash::phc::PasswordHash;
use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use icu_normalizer::ComposingNormalizer;
use tokio::sync::{Semaphore, oneshot};

use crate::config::{CharacterClass, PasswordRules};
use crate::request::Fault;
use crate::secret::{Secret, random};

/// Limits the hashes that run at once, since each takes 19 MiB.
static RUNNING: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4)),
    )
});
static WAITING: Semaphore = Semaphore::const_new(64);

pub enum PasswordCheck {
    Wrong,
    /// With a better hash to store, if the old one was bcrypt.
    Right(Option<Secret>),
}

/// Runs slow work on a thread of low priority. Fails with a 503 when 64 others are waiting or running.
pub async fn run_on_hash_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Fault> {
    let _place = WAITING
        .try_acquire()
        .map_err(|_| Fault::unavailable("too many passwords are waiting to be checked"))?;
    let turn = RUNNING.acquire().await.map_err(Fault::internal)?;
    let (sender, result) = oneshot::channel();
    let thread = std::thread::Builder::new().name("password".into()).spawn(move || {
        // Only Linux lowers the priority of one thread; other systems would lower the whole process.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(5);
        let _ = sender.send(work());
        drop(turn);
    });
    thread.map_err(Fault::internal)?;
    result.await.map_err(Fault::internal)
}

/// Argon2id with 19 MiB and two passes, as OWASP recommends.
pub fn hash(password: &str) -> Secret {
    let hash =
        Argon2::default().hash_password_with_salt(normal(password).as_bytes(), &random::<16>());
    Secret::new(hash.expect("the salt and parameters are valid").to_string())
}

/// Computes a hash even when there is none to compare with, so that the time taken does not show
/// whether the account exists.
pub fn verify(password: &str, stored: Option<&str>) -> PasswordCheck {
    if let Some(stored) = stored
        .and_then(|stored| PasswordHash::new(stored).ok())
        .filter(|hash| hash.algorithm.as_str().starts_with("argon2"))
    {
        let right = Argon2::default().verify_password(normal(password).as_bytes(), &stored).is_ok();
        return if right { PasswordCheck::Right(None) } else { PasswordCheck::Wrong };
    }
    let better = hash(password);
    match stored.map(|stored| bcrypt::verify(password, stored)) {
        Some(Ok(true)) => PasswordCheck::Right(Some(better)),
        _ => PasswordCheck::Wrong,
    }
}

/// Whether a hash from elsewhere can be verified, and in a bearable time.
pub fn is_importable(hash: &str) -> bool {
    let argon2 = || {
        PasswordHash::new(hash)
            .ok()
            .filter(|hash| hash.algorithm.as_str() == "argon2id" && hash.hash.is_some())
    };
    let params = || argon2::Params::try_from(&argon2()?).ok();
    hash.parse::<bcrypt::HashParts>().is_ok_and(|parts| (4..=15).contains(&parts.get_cost()))
        || params().is_some_and(|params| params.m_cost() <= 128 * 1024 && params.t_cost() <= 10)
}

/// The hash of a new password, or what is wrong with it. `personal` is what a guesser would know.
pub fn accept(password: &str, rules: &PasswordRules, personal: &[&str]) -> Result<Secret, String> {
    let text = normal(password);
    if text.chars().count() < rules.min_length {
        return Err(format!("Use at least {} characters.", rules.min_length));
    }
    if text.chars().count() > PasswordRules::MAX_LENGTH {
        return Err(format!("Use at most {} characters.", PasswordRules::MAX_LENGTH));
    }
    if let Some((name, _)) = rules.classes.iter().map(class).find(|(_, test)| !text.contains(test))
    {
        return Err(format!("Include {name}."));
    }
    // Below score two, a password falls within a million guesses.
    // The estimate's cost grows fast with length, so it sees only the start.
    let start: String = text.chars().take(32).collect();
    if rules.refuse_common && zxcvbn::zxcvbn(&start, personal).score() < zxcvbn::Score::Two {
        return Err(
            "That password is too common or too easy to guess. A few unrelated words work well."
                .into(),
        );
    }
    Ok(hash(password))
}

/// The rules, as a hint beside the field.
pub fn describe(rules: &PasswordRules) -> String {
    let classes: Vec<_> = rules.classes.iter().map(|kind| class(kind).0).collect();
    let with =
        if classes.is_empty() { String::new() } else { format!(", with {}", classes.join(", ")) };
    format!("At least {} characters{with}.", rules.min_length)
}

fn class(class: &CharacterClass) -> (&'static str, fn(char) -> bool) {
    match class {
        CharacterClass::Lower => ("a small letter", char::is_lowercase),
        CharacterClass::Upper => ("a capital letter", char::is_uppercase),
        CharacterClass::Digit => ("a digit", char::is_numeric),
        CharacterClass::Symbol => ("a symbol", |c| !c.is_alphanumeric()),
    }
}

/// Keyboards spell `é` in different ways.
fn normal(password: &str) -> std::borrow::Cow<'_, str> {
    ComposingNormalizer::new_nfkc().normalize(password)
}
