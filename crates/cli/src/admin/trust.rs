//! `dbqs admin authority` and `dbqs admin rekey`.

use anyhow::{Context, Result, ensure};
use dbqs_config::{
    Authority, Configuration, Roster, ServerId, Succession, ceremony::Charter, draw,
    request::Change,
};
use dbqs_crypto::{Hash, PublicKey};

use super::{Holder, Plan, newcomers::Files};
use crate::exit::Exit;

pub fn succeed(
    configuration: &Configuration,
    need: u8,
    keys: &[PublicKey],
    yes: bool,
) -> Result<Plan> {
    let (authority, count) = (Authority { need, keys: keys.iter().copied().collect() }, keys.len());
    if authority.keys.len() < count || !authority.is_valid() {
        let most = Authority::MAX_KEYS;
        let rule =
            format!("give up to {most} different keys, and with --need a number from 1 to theirs");
        return Err(Exit::Usage(rule).into());
    }
    let warning = format!(
        "From then on each change needs {need} of these {count} keys, and no other key counts. If more than {} of them are lost, the cluster can never be changed again.",
        count - usize::from(need)
    );
    let (previous, founding) =
        (configuration.warrant().last_succession(), *configuration.warrant().unverified());
    let change = Change::Succeed(Succession { authority, previous, founding }.into());
    Ok(Plan { change, files: Files::None, warning: Some((warning, yes)) })
}

/// Draws `size` servers of the roster to make a new cluster key.
pub fn charter(
    holder: &Holder,
    configuration: &Configuration,
    roster: &Roster,
    size: usize,
) -> Result<Charter> {
    let members = draw::service(&Hash(dbqs_crypto::system_bytes()?), roster, size).with_context(|| {
        format!("a new cluster key needs {size} servers with the membership role, and all of them must answer")
    })?;
    let members =
        members.into_iter().filter_map(|id| Some((id, roster.servers.get(&id)?.key))).collect();
    Ok(Charter { generation: holder.next_generation(configuration)?, members })
}

/// `answering` is `None` offline.
pub fn rekey(
    holder: &Holder,
    configuration: &Configuration,
    without: &[String],
    answering: Option<&[ServerId]>,
) -> Result<Change> {
    let mut roster = configuration.roster().clone();
    for name in without {
        let is_listed = configuration.members().any(|it| it.1.name == *name);
        ensure!(is_listed, "there is no such server as {name:?}; `dbqs status` lists them");
    }
    roster
        .servers
        .retain(|id, it| !without.contains(&it.name) && answering.is_none_or(|it| it.contains(id)));
    charter(holder, configuration, &roster, configuration.policy().service_size())
        .map(Change::Rekey)
}
