//! The files of a new server or account. They are put in place unless the request is refused.

use std::path::PathBuf;

use anyhow::Result;
use dbqs_client::internal::{self, Cluster};
use dbqs_config::{Configuration, Level, ServerId, request::Change};
use dbqs_crypto::SecretKey;
use dbqs_files::StagedFolder;
use dbqs_node::{
    Provision,
    folder::{Keys, NewServer, PublicKeys},
};
use tempfile::TempPath;

use super::Holder;
use crate::{
    arguments::{NewFolder, ServerSpec},
    init,
};

/// Dropped, they leave nothing behind.
pub enum Files {
    None,
    Server { staged: StagedFolder, out: PathBuf, has_keys: bool },
    Profile { written: TempPath, has_key: bool },
}

impl Files {
    pub fn keep(self, configuration: &Configuration) -> Result<()> {
        match self {
            Self::None => {}
            Self::Server { staged, out, has_keys } => {
                staged.finish()?;
                let keys = if has_keys {
                    ""
                } else {
                    ", copy the files from `dbqs keygen` into its keys folder"
                };
                eprintln!("Take {0} to its host{keys}, and run: dbqs node {0}", out.display());
            }
            Self::Profile { written, has_key } => {
                let path = written.keep()?;
                internal::remember(&path, configuration);
                let keys = if has_key {
                    ""
                } else {
                    "; its `key_file` must point to the key from `dbqs keygen`"
                };
                eprintln!("The profile is {}{keys}", path.display());
            }
        }
        Ok(())
    }
}

pub fn server(
    holder: &Holder,
    configuration: &Configuration,
    spec: ServerSpec,
    replaces: Option<ServerId>,
    folder: &NewFolder,
) -> Result<(Change, Files)> {
    let rng = &mut dbqs_crypto::system_rng();
    let (public, keys) = match folder.public_key {
        Some(public) => (public, None),
        None => {
            let keys = Keys::generate(rng);
            (keys.public(), Some(keys))
        }
    };
    let admission = init::admission(spec, public, replaces, rng);
    let cluster = Cluster::of(configuration);
    let provision = Provision {
        id: admission.id(),
        key: admission.key,
        authority: *configuration.root(),
        first: match configuration.level() {
            // The first release may have to run this folder, and it starts from no other.
            Level::ONE => holder.first_epoch(&cluster)?.snapshot(),
            _ => configuration.snapshot(),
        },
    };
    let (staged, seeds) = (StagedFolder::new(&folder.out)?, &cluster.seeds);
    let (name, address, level) = (&admission.name, &admission.address, configuration.level());
    NewServer { name, address, seeds, level, provision, keys: keys.as_ref(), share: None }
        .write(staged.path())?;
    Ok((
        Change::Add(admission.into()),
        Files::Server { staged, out: folder.out.clone(), has_keys: keys.is_some() },
    ))
}

pub fn account(
    configuration: &Configuration,
    name: String,
    out: PathBuf,
    public: Option<PublicKeys>,
) -> Result<(Change, Files)> {
    let generated = SecretKey::generate(&mut dbqs_crypto::system_rng());
    let (key, secret) =
        public.map_or((generated.public(), Some(&generated)), |it| (it.identity, None));
    let title = format!("the profile of the account \"{name}\"");
    let text = Cluster::of(configuration).render(&title, secret.ok_or("keys/identity"));
    dbqs_files::create(&out, text.as_bytes())?;
    let files =
        Files::Profile { written: TempPath::try_from_path(out)?, has_key: secret.is_some() };
    Ok((Change::Grant { name, key }, files))
}
