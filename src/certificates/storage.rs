//! `tls.acme.storage`. Each authority has a folder of its own, so that a certificate from a staging
//! authority is not kept after the move to the real one.
//!
//! Format 1 is `v1/<authority>/account.json`, and `<host>.pem` with the key and then the chain.

use std::fs::DirBuilder;
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use tempfile::NamedTempFile;

use crate::config::AcmeConfig;

const ACCOUNT: &str = "account.json";

pub struct Storage(PathBuf);

impl Storage {
    pub fn of(acme: &AcmeConfig) -> Self {
        let address = &acme.directory[url::Position::BeforeHost..url::Position::AfterPath];
        let name = address.replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "-");
        Self(acme.storage.join("v1").join(name))
    }

    /// Makes the folder, for its owner alone, and tries writing in it.
    pub fn prepare(&self) -> Result<(), String> {
        self.temporary_file().map(drop).map_err(|error| self.explain(&error))
    }

    pub fn account(&self) -> Option<String> {
        self.read(ACCOUNT)
    }

    pub fn save_account(&self, json: &str) -> Result<(), String> {
        self.write(ACCOUNT, json)
    }

    pub fn certificate(&self, host: &str) -> Option<String> {
        self.read(&format!("{host}.pem"))
    }

    pub fn save_certificate(&self, host: &str, pem: &str) -> Result<(), String> {
        self.write(&format!("{host}.pem"), pem)
    }

    fn read(&self, name: &str) -> Option<String> {
        let path = self.0.join(name);
        let warn = |error: &io::Error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::warn!(file = %path.display(), cause = %error, "a file in `tls.acme.storage` cannot be read, and is replaced");
            }
        };
        std::fs::read_to_string(&path).inspect_err(warn).ok()
    }

    /// The file is replaced in one step, so a crash leaves the old one or the new one.
    fn write(&self, name: &str, text: &str) -> Result<(), String> {
        let write = || {
            let mut file = self.temporary_file()?;
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(self.0.join(name))?;
            Ok(())
        };
        write().map_err(|error: io::Error| self.explain(&error))
    }

    /// Only its owner can read it.
    fn temporary_file(&self) -> io::Result<NamedTempFile> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
        NamedTempFile::new_in(&self.0)
    }

    fn explain(&self, error: &io::Error) -> String {
        format!("`tls.acme.storage` cannot be written at {}: {}", self.0.display(), error.kind())
    }
}
