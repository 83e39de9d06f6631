//! What the checks of all sections share.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::problem::Problem;
use super::text;
use super::values::SecretSource;
use super::yaml::{At, Document, Place, ShortOr};
use crate::secret::Secret;

/// A check that finds a mistake notes it here and carries on with a default, so that one run
/// shows every mistake. What it builds is thrown away unless there were none.
pub struct Checker {
    document: Document,
    folder: PathBuf,
    /// Claims that a rule or header reads, and that sessions must therefore keep.
    pub claims_in_use: BTreeSet<String>,
    /// Every file that was read, or that could not be.
    pub files: Vec<PathBuf>,
    warnings: Vec<Problem>,
}

impl Checker {
    pub fn new(document: Document, folder: &Path) -> Self {
        Self {
            document,
            folder: folder.into(),
            claims_in_use: BTreeSet::new(),
            files: Vec::new(),
            warnings: Vec::new(),
        }
    }

    pub fn error(&mut self, place: Place, message: impl Into<String>) {
        self.document.report(place, message);
    }

    /// Something that works, but is probably not what was meant.
    pub fn warn(&mut self, place: Place, message: impl Into<String>) {
        self.warnings.push(Problem::at(place, message));
    }

    pub fn take<T>(&mut self, place: Place, result: Result<T, impl Into<String>>) -> Option<T> {
        result.map_err(|message| self.error(place, message)).ok()
    }

    /// Whether every entry or item of the value at `place` could be read.
    pub fn is_whole(&self, place: Place) -> bool {
        !self.document.has_gap_in(place)
    }

    pub fn is_whole_at_top(&self) -> bool {
        self.is_whole(Place::default())
    }

    pub fn has_errors(&self) -> bool {
        !self.document.problems.is_empty()
    }

    pub fn place_of(&self, key: &str, index: Option<usize>) -> Option<Place> {
        self.document.place_of(key, index)
    }

    pub fn keys_of(&self, place: Place) -> Vec<(Place, String)> {
        self.document.keys_of(place)
    }

    pub fn secret(&mut self, source: SecretSource) -> Option<Secret> {
        match source.value {
            ShortOr::Short(text) => Some(Secret::new(text)),
            ShortOr::Long(secret) => self.secret_file(source.place, &secret.file),
        }
    }

    pub fn secret_file(&mut self, place: Place, path: &str) -> Option<Secret> {
        if let Some(placeholders) = self.document.placeholders.as_ref()
            && std::fs::File::open(self.path(path)).is_err()
        {
            return placeholders.get(path).map(Secret::new);
        }
        let text = self.file(place, path)?;
        let text = text.strip_suffix('\n').unwrap_or(&text);
        self.take(
            place,
            if text.is_empty() { Err("the file is empty") } else { Ok(Secret::new(text)) },
        )
    }

    /// Paths are relative to the config.
    pub fn path(&self, path: &str) -> PathBuf {
        self.folder.join(path)
    }

    /// Like [`Self::path`], and a change to the file will cause a reload.
    pub fn watch(&mut self, path: &str) -> PathBuf {
        self.files.push(self.path(path));
        self.path(path)
    }

    pub fn file(&mut self, place: Place, path: &str) -> Option<String> {
        let path = self.watch(path);
        self.take(place, text::read(&path).map_err(|cause| format!("{}: {cause}", path.display())))
    }

    /// The certificates in a PEM file, of which there must be at least one.
    pub fn certificates(&mut self, path: &At<String>) -> Vec<CertificateDer<'static>> {
        // Certificates are commonly mounted along with the secrets.
        if self.uses_placeholders() && !self.path(path).exists() {
            return Vec::new();
        }
        let Some(pem) = self.file(path.place, path) else { return Vec::new() };
        let read: Option<Vec<_>> =
            CertificateDer::pem_slice_iter(pem.as_bytes()).map(Result::ok).collect();
        let read = read
            .filter(|found| !found.is_empty())
            .ok_or("the file holds no certificate in PEM form");
        self.take(path.place, read).unwrap_or_default()
    }

    /// Whether this is `--no-secrets`.
    pub fn uses_placeholders(&self) -> bool {
        self.document.placeholders.is_some()
    }

    /// The errors and the warnings.
    pub fn finish(self) -> (Vec<Problem>, Vec<Problem>) {
        (self.document.problems, self.warnings)
    }

    /// Secrets that keys are derived from. `what` names one of them in a message.
    pub fn long_secrets(&mut self, sources: Vec<SecretSource>, what: &str) -> Vec<Secret> {
        let read = |source: SecretSource| {
            let (place, secret) = (source.place, self.secret(source)?);
            if secret.expose().len() < 32 {
                self.error(
                    place,
                    format!("{what} needs at least 32 bytes; make one with `doorward secret`"),
                );
            }
            Some(secret)
        };
        sources.into_iter().filter_map(read).collect()
    }
}
