//! Creating a register, and changing it.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dbqs_crypto::SecretKey;
use dbqs_files::{FileError, StagedFolder};

use crate::{folder, profile::Profile, session::Session};
use dbqs_registers::Error;
use dbqs_registers::design::{Design, Known, Protocol};
use dbqs_registers::role::{Change, Contact, Task};

pub const CLIENT: &str = "client.toml";
pub const ADMINISTRATOR: &str = "administrator.toml";

/// A name and an address.
pub type Place = (String, String);

fn write_server(administrator: &Profile, server: &Contact, path: &Path) -> Result<(), FileError> {
    let (family, first) = administrator.provision(server);
    folder::write(path, family, server, &Contact::secret(&administrator.key, &server.name), &first)
}

fn contacts(administrator: &SecretKey, places: &[Place]) -> Vec<Contact> {
    places.iter().map(|(name, address)| Contact::new(administrator, name, address)).collect()
}

/// Writes the two profiles and a folder for each server, all or nothing.
pub fn init(
    dir: &Path,
    protocol: Protocol,
    design: &Design,
    servers: &[Place],
    publishers: &[Place],
) -> Result<(), Error> {
    let mut taken = BTreeSet::from([CLIENT, ADMINISTRATOR].map(String::from));
    if let Some(twice) = servers
        .iter()
        .chain(publishers)
        .flat_map(|(name, address)| [name, address])
        .find(|it| !taken.insert(it.to_lowercase()))
    {
        return Err(Error::Refused(format!("the name or address {twice} is taken")));
    }
    let rng = &mut dbqs_crypto::system_rng();
    let (key, client) = (SecretKey::generate(rng), SecretKey::generate(rng));
    let (servers, publishers) = (contacts(&key, servers), contacts(&key, publishers));
    let known = protocol.found(design, &key, client.public(), &servers, &publishers)?;

    let staged = StagedFolder::new(dir)?;
    Profile { path: staged.path().join(CLIENT), key: client, known: known.clone() }.write()?;
    let administrator = Profile { path: staged.path().join(ADMINISTRATOR), key, known };
    administrator.write()?;
    for server in servers.iter().chain(&publishers) {
        let path = staged.path().join(&*server.name);
        dbqs_files::create_private_folder(&path)?;
        write_server(&administrator, server, &path)?;
    }
    Ok(staged.finish()?)
}

/// The folders of new servers go beside the profile, and `written` is told of each. They must be
/// started before the change can end.
pub async fn reconfigure(
    profile: &Path,
    add: &[Place],
    mut change: Change,
    timeout: Duration,
    written: impl Fn(PathBuf),
) -> Result<(), Error> {
    Profile::read(profile)?;
    // Two at once could sign two views with one number.
    let lock = File::create(profile.with_extension("lock")).map_err(FileError::at(profile))?;
    lock.try_lock().map_err(|_| FileError::new(profile, "another process is using it"))?;
    let mut session = Session::new(Profile::read(profile)?)?;
    if !session.profile.is_administrator() {
        return Err(Error::Refused(format!(
            "{} is a client's; changes need {ADMINISTRATOR}",
            profile.display()
        )));
    }
    change.add = contacts(&session.profile.key, add);
    let work = async {
        // Only this family's servers change without the administrator's word.
        if matches!(session.profile.known, Known::Churn(_)) {
            session.run(Task::Read).await?;
        }
        session.profile.check(&change)?;
        for server in &change.add {
            // One that an earlier try has written is the same server.
            let path = profile.with_file_name(&*server.name);
            if !path.exists() {
                let staged = StagedFolder::new(&path)?;
                write_server(&session.profile, server, staged.path())?;
                staged.finish()?;
            }
            written(path);
        }
        session.run(Task::Change(change)).await
    };
    let outcome = tokio::time::timeout(timeout, work).await.unwrap_or(Err(Error::TimedOut));
    // So that there is always a profile to hand to a client whose servers are all gone.
    if let Ok(client) = Profile::read(&profile.with_file_name(CLIENT))
        && client.known.owners() == session.profile.known.owners()
        && matches!(client.known, Known::Views(_) | Known::Churn(_))
    {
        Profile { known: session.profile.known.clone(), ..client }.write()?;
    }
    session.close().await;
    outcome.map(drop)
}
