//! The file that holds a user's sign-ins. Only that user can read it.

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::server::Server;
use crate::cli::{CommandResult, Failed, failed};
use crate::clock::Time;
use crate::secret::Secret;

const FILE_NAME: &str = "credentials.json";
const VERSION: u32 = 1;

/// Part of the stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credential {
    pub server: Server,
    pub access_token: Secret,
    pub refresh_token: Secret,
    /// Of the access token.
    pub expires: Time,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    sites: BTreeMap<String, Credential>,
}

/// The file's content. While this exists, other commands wait.
pub struct CredentialFile {
    /// By issuer.
    pub sites: BTreeMap<String, Credential>,
    folder: PathBuf,
    _lock: File,
}

impl CredentialFile {
    pub fn lock() -> Result<Self, Failed> {
        let variable =
            |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let home = variable("XDG_CONFIG_HOME").or_else(|| Some(variable("HOME")?.join(".config")));
        let folder = home
            .ok_or_else(|| {
                failed("there is no place for the credential file; set HOME or XDG_CONFIG_HOME")
            })?
            .join("doorward");
        // The folder is locked, since saving replaces the file.
        let lock = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder)
            .and_then(|()| File::open(&folder));
        let lock = lock
            .and_then(|lock| lock.lock().map(|()| lock))
            .map_err(|cause| unusable(&folder, cause))?;

        let path = folder.join(FILE_NAME);
        let sites = match std::fs::read(&path) {
            Ok(json) => match serde_json::from_slice(&json) {
                Ok(Stored { version: VERSION, sites }) => sites,
                _ => {
                    return Err(unusable(
                        &path,
                        "it is damaged or from a newer release; delete it and sign in again",
                    ));
                }
            },
            Err(error) if error.kind() == ErrorKind::NotFound => BTreeMap::new(),
            Err(cause) => return Err(unusable(&path, cause)),
        };
        Ok(Self { sites, folder, _lock: lock })
    }

    /// The new file is complete before it replaces the old one. It is created with mode 0600.
    pub fn save(&self) -> CommandResult {
        let (path, stored) =
            (self.folder.join(FILE_NAME), Stored { version: VERSION, sites: self.sites.clone() });
        let write = || {
            let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
            file.write_all(&serde_json::to_vec_pretty(&stored)?)?;
            file.as_file().sync_all()?;
            file.persist(&path).map(drop).map_err(|error| error.error)
        };
        write().map_err(|cause| unusable(&path, cause))
    }
}

fn unusable(path: &Path, cause: impl std::fmt::Display) -> Failed {
    failed(format_args!("{}: {cause}", path.display()))
}
