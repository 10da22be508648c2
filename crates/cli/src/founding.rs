//! `dbqs found`: the steps of a founding among several sites, and the files of one site.
//!
//! A step saves the site's state before it prints anything, and prints the same when it is run again.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use dbqs_client::internal::{self, Cluster};
use dbqs_config::{Admission, Configuration};
use dbqs_crypto::{SecretKey, codec, forward::ForwardKey, threshold::Share};
use dbqs_files::{StagedFolder, from_token, to_token};
use dbqs_membership::ceremony::{
    Participant,
    founding::{Card, Plan, Site},
};
use dbqs_node::{
    Provision,
    folder::{Keys, NewServer},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use zeroize::{Zeroize, Zeroizing};

use crate::{
    admin::Holder,
    arguments::{FoundCommand, ServerSpec},
    confirm::confirm,
    init::{self, AUTHORITY, AUTHORITY_PROFILE, AUTHORITY_TITLE, KEY_FILE, PROFILE},
    output,
    request::server_in_words,
    slips,
};

/// In a site's folder, until the founding is finished. No server can have this name.
const STATE: &str = "_founding";
/// The formats of the files that sites exchange, each with the step that prints it.
const CARD: (&str, &str) = ("dbqs-card-1", "card");
const PLAN: (&str, &str) = ("dbqs-plan-1", "plan");
const DEAL: (&str, &str) = ("dbqs-deal-1", "deal");
const RECEIPT: (&str, &str) = ("dbqs-receipt-1", "confirm");

/// A site's secrets, but for its key of the authority.
#[derive(Serialize, Deserialize)]
struct State {
    site: Site,
    forward: ForwardKey,
    server: [u8; 32],
    account: [u8; 32],
}

impl State {
    fn load(folder: &Path) -> Result<Self> {
        let (path, name) = (folder.join(STATE), folder.display());
        ensure!(
            path.exists() || !folder.join(PROFILE).exists(),
            "the founding is finished for {name}"
        );
        let bytes = std::fs::read(&path).map(Zeroizing::new);
        let bytes = bytes
            .with_context(|| format!("{name} is not a site's folder from `dbqs found card`"))?;
        codec::decode(&bytes).with_context(|| format!("cannot read {}", path.display()))
    }

    fn save(&self, folder: &Path) -> Result<()> {
        Ok(dbqs_files::replace(&folder.join(STATE), &Zeroizing::new(codec::encode(self)))?)
    }
}

fn read<T: DeserializeOwned>((format, step): (&str, &str), path: &Path) -> Result<T> {
    from_token(format, &dbqs_files::read_text(path)?).with_context(|| {
        format!("{} is not whole, or not what `dbqs found {step}` prints", path.display())
    })
}

fn read_all<T: DeserializeOwned>(kind: (&str, &str), paths: &[PathBuf]) -> Result<Vec<T>> {
    paths.iter().map(|path| read(kind, path)).collect()
}

pub async fn run(command: FoundCommand) -> Result<()> {
    let printed = match command {
        FoundCommand::Card { site, server } => to_token(CARD.0, &card(&site, server)?),
        FoundCommand::Plan { cards, need, settings } => {
            let plan = Plan {
                cards: read_all(CARD, &cards)?,
                need,
                settings,
                salt: dbqs_crypto::system_bytes()?,
            };
            eprintln!("{}", describe(&plan)?);
            to_token(PLAN.0, &plan)
        }
        FoundCommand::Deal { site: folder, plan } => {
            let (mut state, plan) = (State::load(&folder)?, read(PLAN, &plan)?);
            confirm(&describe(&plan)?, false).await?;
            let holder = Holder::open(&folder.join(AUTHORITY))?;
            let deal = state.site.deal(&plan, &holder.key, &SecretKey::from_seed(&state.server))?;
            state.save(&folder)?;
            to_token(DEAL.0, &deal)
        }
        FoundCommand::Confirm { site: folder, deals } => {
            let mut state = State::load(&folder)?;
            let receipt = state
                .site
                .confirm(&read_all(DEAL, &deals)?, &SecretKey::from_seed(&state.server))?;
            state.save(&folder)?;
            to_token(RECEIPT.0, &receipt)
        }
        FoundCommand::Finish { site: folder, receipts } => {
            let state = State::load(&folder)?;
            let (first, share) = state.site.finish(&read_all(RECEIPT, &receipts)?)?;
            return finish(&folder, state, &first, share);
        }
    };
    Ok(output::line(printed)?)
}

fn card(folder: &Path, spec: ServerSpec) -> Result<Card> {
    init::check_name_is_free(&spec.name)?;
    let rng = &mut dbqs_crypto::system_rng();
    let (keys, holder, account) =
        (Keys::generate(rng), SecretKey::generate(rng), SecretKey::generate(rng));
    let server = init::admission(spec, keys.public(), None, rng);
    if folder.join(STATE).exists() {
        let made = State::load(folder)?.site.card;
        let Admission { salt, key, forward_key, .. } = made.server;
        ensure!(
            made.server == Admission { salt, key, forward_key, ..server },
            "{} has a card for another server already; choose a new folder",
            folder.display()
        );
        return Ok(made);
    }
    let site = Site::new(server, holder.public(), account.public(), Participant::new(rng));
    let site = site.context("cannot draw a secret")?;
    let state = State {
        site,
        server: *keys.identity.seed(),
        forward: keys.forward,
        account: *account.seed(),
    };
    let staged = StagedFolder::new(folder)?;
    dbqs_files::create_private_folder(&staged.path().join(AUTHORITY))?;
    dbqs_files::create(&staged.path().join(AUTHORITY).join(KEY_FILE), holder.to_hex().as_bytes())?;
    state.save(staged.path())?;
    staged.finish()?;
    Ok(state.site.card)
}

/// Fails if the plan is not sound.
fn describe(plan: &Plan) -> Result<String> {
    plan.check()?;
    slips::check_founding(
        &Vec::from_iter(plan.cards.iter().map(|it| plan.admission(it))),
        &plan.settings,
    )?;
    let mut lines = vec![format!(
        "A cluster of {} sites, of which {} must sign each change:",
        plan.cards.len(),
        plan.need
    )];
    lines.extend(plan.cards.iter().map(|it| format!("  {}", server_in_words(&it.server))));
    lines.extend(plan.settings.iter().map(|it| format!("  with {it}")));
    lines.push(format!(
        "Make sure, in person or by telephone, that every site has the plan {}.",
        plan.hash()
    ));
    Ok(Vec::from_iter(lines.iter().map(|it| output::printable(it))).join("\n"))
}

/// The state goes last, so that this can be run again after a crash.
fn finish(
    folder: &Path,
    mut state: State,
    first: &Configuration,
    share: Option<Share>,
) -> Result<()> {
    let (admission, cluster) = (state.site.plan()?.admission(&state.site.card), Cluster::of(first));
    let (name, server) = (&admission.name, folder.join(&admission.name));
    let (identity, account) =
        (SecretKey::from_seed(&state.server), SecretKey::from_seed(&state.account));
    [&mut state.server, &mut state.account].into_iter().for_each(Zeroize::zeroize);
    if !server.exists() {
        let staged = tempfile::TempDir::with_prefix_in(".dbqs-", folder)?;
        let provision = Provision {
            id: admission.id(),
            key: admission.key,
            authority: cluster.root,
            first: first.snapshot(),
        };
        let (address, seeds, level) = (&admission.address, &cluster.seeds, first.level());
        let keys = Some(&Keys { identity, forward: state.forward });
        NewServer { name, address, seeds, level, provision, keys, share }.write(staged.path())?;
        std::fs::rename(staged.keep(), &server)?;
    }
    let profiles = [
        (
            folder.join(AUTHORITY).join(AUTHORITY_PROFILE),
            cluster.render(AUTHORITY_TITLE, Err(KEY_FILE)),
        ),
        (
            folder.join(PROFILE),
            cluster.render(&format!("the profile of the account \"{name}\""), Ok(&account)),
        ),
    ];
    for (path, text) in profiles {
        dbqs_files::replace(&path, text.as_bytes())?;
        internal::remember(&path, first);
    }
    std::fs::remove_file(folder.join(STATE))?;
    output::line("The cluster is founded. Next:")?;
    init::say_what_is_next(folder, ("this site's server", &server))
}
