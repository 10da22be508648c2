//! `dbqs init`: the files of a new cluster.

use std::path::Path;

use anyhow::Result;
use dbqs_client::internal::{self, Cluster};
use dbqs_config::{Admission, Configuration, Level, Parameters, Policy, ServerId, genesis};
use dbqs_crypto::{Rng, SecretKey};
use dbqs_files::StagedFolder;
use dbqs_node::{
    Provision,
    folder::{Keys, NewServer, PublicKeys},
};
use rand::Rng as _;

use crate::{
    arguments::{Init, ServerSpec},
    exit::Exit,
    output, passphrase, slips,
};

pub const PROFILE: &str = "client.toml";
pub const AUTHORITY: &str = "authority";
/// In the authority's folder: its key and seeds, in the form of a profile.
pub const AUTHORITY_PROFILE: &str = "authority.toml";
/// In the authority's folder: the cluster's first configuration.
pub const FIRST_EPOCH: &str = "first-epoch";
/// In a folder from `dbqs keygen`, and in an authority's: the key.
pub const KEY_FILE: &str = "identity";
pub const AUTHORITY_TITLE: &str = "the authority of a cluster";

pub fn command(options: Init) -> Result<()> {
    let servers = match options.local {
        Some(count) => local_servers(count, options.port)?,
        None => options.servers,
    };
    let count = servers.len();
    let first = servers.first().map(|server| options.dir.join(&server.name)).unwrap_or_default();
    create(&options.dir, servers, &options.settings)?;
    output::line(format_args!("Created a cluster of {count} servers. Next:"))?;
    say_what_is_next(&options.dir, ("each server", &first))
}

/// `first` is the folder of one of the servers that `servers` stands for.
pub fn say_what_is_next(dir: &Path, (servers, first): (&str, &Path)) -> Result<()> {
    let path = |name| dir.join(name).display().to_string();
    Ok(output::table(&[
        vec![format!("  start {servers} on its host:"), format!("dbqs node {}", first.display())],
        vec!["  see that they run:".into(), format!("dbqs status --profile {}", path(PROFILE))],
        vec![
            "  back up, and keep secret:".into(),
            format!("{} and {}", path(AUTHORITY), path(PROFILE)),
        ],
    ])?)
}

pub fn local_servers(count: u16, port: u16) -> Result<Vec<ServerSpec>> {
    if port.checked_add(count).is_none() {
        let cause = format!("port {port} leaves no room for {count} servers below port 65536");
        return Err(Exit::Usage(cause).into());
    }
    let server = |at| ServerSpec::new(format!("n{at}"), format!("127.0.0.1:{}", port + at));
    Ok((1..=count).map(server).collect())
}

pub fn admission(
    spec: ServerSpec,
    keys: PublicKeys,
    replaces: Option<ServerId>,
    rng: &mut Rng,
) -> Admission {
    let ServerSpec { name, address, zone, weight, roles } = spec;
    let (key, forward_key) = (keys.identity, keys.forward);
    Admission { salt: rng.r#gen(), name, key, forward_key, address, zone, weight, roles, replaces }
}

/// A server's folder must not take the place of the authority's, or of the profile.
pub fn check_name_is_free(name: &str) -> Result<()> {
    if name.eq_ignore_ascii_case(AUTHORITY) || name.starts_with(PROFILE) {
        return Err(Exit::Usage(format!("the name {name} is reserved; choose another")).into());
    }
    Ok(())
}

pub fn create(dir: &Path, servers: Vec<ServerSpec>, settings: &[String]) -> Result<()> {
    let (mut policy, mut parameters) = (Policy::default(), Parameters::new(Level::HIGHEST));
    parameters.set(&mut policy, settings)?;
    servers.iter().try_for_each(|server| check_name_is_free(&server.name))?;

    let rng = &mut dbqs_crypto::system_rng();
    let (authority, account) = (SecretKey::generate(rng), SecretKey::generate(rng));
    let keys: Vec<_> = servers.iter().map(|_| Keys::generate(rng)).collect();
    let admissions: Vec<_> = (servers.into_iter().zip(&keys))
        .map(|(spec, keys)| admission(spec, keys.public(), None, rng))
        .collect();
    slips::check_founding(&admissions, settings)?;
    let accounts = vec![("first".into(), account.public())];
    let mut founded =
        genesis::first(&authority, policy, parameters, admissions.clone(), accounts, rng)?;
    let configuration = Configuration::from_snapshot(authority.public(), founded.delta.clone())?;
    let cluster = Cluster::of(&configuration);

    let staged = StagedFolder::new(dir)?;
    let write_profile = |path: &Path, title, key| {
        let text = cluster.render(title, Ok(key));
        dbqs_files::create(path, text.as_bytes()).map(|()| internal::remember(path, &configuration))
    };
    let office = staged.path().join(AUTHORITY);
    dbqs_files::create_private_folder(&office)?;
    write_profile(&office.join(AUTHORITY_PROFILE), AUTHORITY_TITLE, &authority)?;
    dbqs_files::create(&office.join(FIRST_EPOCH), &configuration.to_file())?;
    write_profile(&staged.path().join(PROFILE), "the profile of the account \"first\"", &account)?;

    for (admission, keys) in admissions.iter().zip(&keys) {
        let (id, folder) = (admission.id(), staged.path().join(&admission.name));
        let share = founded.shares.extract_if(.., |(member, _)| *member == id).next();
        let first = founded.delta.clone();
        dbqs_files::create_private_folder(&folder)?;
        NewServer {
            name: &admission.name,
            address: &admission.address,
            seeds: &cluster.seeds,
            level: configuration.level(),
            provision: Provision { id, key: admission.key, authority: authority.public(), first },
            keys: Some(keys),
            share: share.map(|(_, share)| share),
        }
        .write(&folder)?;
    }
    Ok(staged.finish()?)
}

pub fn keygen(folder: &Path, has_passphrase: bool) -> Result<()> {
    let (staged, keys) =
        (StagedFolder::new(folder)?, Keys::generate(&mut dbqs_crypto::system_rng()));
    match has_passphrase {
        true => dbqs_files::create(
            &staged.path().join(KEY_FILE),
            passphrase::lock(&keys.identity)?.as_bytes(),
        )?,
        false => keys.write(staged.path())?,
    }
    staged.finish()?;
    eprintln!(
        "The secret keys are in {}. Give this to the authority, for --public-key:",
        folder.display()
    );
    Ok(output::line(keys.public())?)
}
