//! The values that arguments take, and their parsers.

use std::{
    collections::BTreeMap, net::IpAddr, ops::RangeInclusive, path::PathBuf, str::FromStr,
    time::Duration,
};

use clap::builder::{PathBufValueParser, TypedValueParser};
use dbqs_config::{
    Address, Admission, BadField, Level, Parameters, Policy, Roles, check_address, check_name,
};
use dbqs_crypto::PublicKey;
use dbqs_node::folder::PublicKeys;

use crate::exit::Exit;

#[derive(Clone)]
pub struct ObjectPath {
    pub bucket: String,
    pub key: String,
}

/// A bucket, with a key or the start of one if a slash follows it.
#[derive(Clone)]
pub struct Prefix {
    pub bucket: String,
    pub key: Option<String>,
}

#[derive(Clone)]
pub struct ServerSpec {
    pub name: String,
    pub address: String,
    pub zone: Option<String>,
    pub weight: u16,
    pub roles: Roles,
}

/// Puts the units of a duration in lower case, as in `1H`. `M` alone is refused: it is months to the
/// parser, and minutes to most people.
pub fn units_in_lower_case(text: &str) -> Result<String, String> {
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        let (minutes, months) = (text.replace('M', "min"), text.replace('M', "months"));
        return Err(format!(
            "{text} is ambiguous, as M could be minutes or months; write {minutes} or {months}"
        ));
    }
    Ok(text.to_lowercase())
}

pub fn timeout(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(365 * 24 * 3600);
    let parsed = humantime::parse_duration(&units_in_lower_case(text)?).ok();
    let parsed = parsed.filter(|time| allowed.contains(time));
    parsed.ok_or_else(|| "expected a duration such as 500ms, 30s or 5m".into())
}

/// For `--flag=~/file` and for variables, in which a shell leaves the `~`.
pub fn path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().map(|path| dbqs_files::expand_home(&path))
}

/// An address at which others are to reach a server. It is stricter than [`Address`], which must
/// take whatever a cluster has been given in the past.
pub fn server_address(text: &str) -> Result<Address, String> {
    let text = text.trim();
    let (host, _) = check_address(text).map_err(|error| error.to_string())?;
    let labels = || host.strip_suffix('.').unwrap_or(host).split('.');
    let is_number = |label: &str| label.bytes().all(|byte| byte.is_ascii_digit());
    let cause = match host.parse::<IpAddr>() {
        Ok(ip) if ip.is_unspecified() || ip.is_multicast() => {
            "is no single host; give the address at which the others reach this server"
        }
        Err(_) if labels().any(|label| !(1..=63).contains(&label.len())) => {
            "is not a host name, as each part between its dots must have 1 to 63 characters"
        }
        Err(_) if labels().next_back().is_some_and(is_number) => {
            "is not an IPv4 address; write four numbers from 0 to 255, with no zeros in front"
        }
        _ => return text.parse().map_err(|error: BadField| error.to_string()),
    };
    Err(format!("{host} {cause}"))
}

pub fn range(text: &str) -> Result<RangeInclusive<u64>, &'static str> {
    let parsed = text.split_once('-').and_then(|(first, last)| {
        Some(first.parse().ok()?..=if last.is_empty() { u64::MAX } else { last.parse().ok()? })
    });
    parsed.filter(|range| !range.is_empty()).ok_or("expected A-B, with A no greater than B")
}

/// Gives the setting in a form that the membership service of every release reads alike.
pub fn setting(text: &str) -> Result<String, String> {
    let setting = match text.split_once('=') {
        Some((key, value)) => format!("{key}={}", units_in_lower_case(value)?),
        None => text.into(),
    };
    let set =
        Parameters::new(Level::HIGHEST).set(&mut Policy::default(), std::slice::from_ref(&setting));
    set.map_err(|error| error.to_string())?;
    Ok(setting)
}

pub fn name(text: &str) -> Result<String, BadField> {
    check_name(text).map(|()| text.into())
}

pub fn weight(text: &str) -> Result<u16, BadField> {
    let weight = text.parse().ok().filter(|it| (1..=Admission::MAX_WEIGHT).contains(it));
    weight.ok_or_else(|| BadField::Weight(text.into()))
}

impl FromStr for Prefix {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (bucket, key) =
            text.split_once('/').map_or((text, None), |(bucket, key)| (bucket, Some(key)));
        Ok(Self { bucket: bucket.into(), key: key.map(String::from) })
    }
}

impl Prefix {
    pub fn into_object(self) -> Result<ObjectPath, Exit> {
        let missing = || {
            Exit::Usage(format!(
                "{:?} names no object: write a bucket, a slash and a key",
                self.bucket
            ))
        };
        Ok(ObjectPath { key: self.key.ok_or_else(missing)?, bucket: self.bucket })
    }

    /// What the keys in this folder begin with.
    pub fn folder(&self) -> String {
        match self.key.as_deref().unwrap_or_default() {
            key if key.is_empty() || key.ends_with('/') => key.into(),
            key => format!("{key}/"),
        }
    }
}

impl FromStr for ObjectPath {
    type Err = Exit;

    fn from_str(text: &str) -> Result<Self, Exit> {
        let Ok(prefix) = text.parse::<Prefix>();
        prefix.into_object()
    }
}

impl std::fmt::Display for ObjectPath {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.bucket, crate::output::printable(&self.key))
    }
}

impl ServerSpec {
    pub fn new(name: String, address: String) -> Self {
        Self { name, address, zone: None, weight: 1, roles: Roles::ALL }
    }
}

impl FromStr for ServerSpec {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let mut parts = text.split(',').map(|part| {
            let pair = part.split_once('=').map(|(key, value)| (key.trim(), value.trim()));
            pair.ok_or_else(|| {
                anyhow::anyhow!("write NAME=HOST:PORT[,zone=Z][,weight=W][,roles=R]")
            })
        });
        let (server, address) = parts.next().transpose()?.unwrap_or_default();
        let address = server_address(address).map_err(anyhow::Error::msg)?;
        let (mut spec, mut given) = (Self::new(name(server)?, address.into()), BTreeMap::new());
        for part in parts {
            let (key, value) = part?;
            if let Some(first) = given.insert(key, value).filter(|first| *first != value) {
                anyhow::bail!("{key} is given twice, as {first} and as {value}");
            }
            match (key, value) {
                ("zone", zone) => spec.zone = Some(name(zone)?),
                ("weight", text) => spec.weight = weight(text)?,
                ("roles", roles) => spec.roles = roles.parse()?,
                (other, _) => anyhow::bail!("{other:?} is none of zone, weight and roles"),
            }
        }
        Ok(spec)
    }
}

/// The identity key in what `dbqs keygen` has printed, or such a key by itself.
pub fn public_key(text: &str) -> Result<PublicKey, &'static str> {
    let alone = dbqs_files::unwrap_token(text).parse().ok();
    alone.map_or_else(|| text.parse().map(|it: PublicKeys| it.identity), Ok)
}

/// A size, or `none`.
#[derive(Clone, Copy)]
pub struct Quota(pub Option<u64>);

/// Unlike in a settings file, a bare number is refused: it could be meant as bytes or as MiB.
pub fn quota(text: &str) -> Result<Quota, String> {
    let has_unit = text.contains(char::is_alphabetic) || text.trim() == "0";
    match text.trim().parse::<dbqs_files::Size>() {
        _ if text.trim().eq_ignore_ascii_case("none") => Ok(Quota(None)),
        Ok(size) if has_unit => Ok(Quota(Some(size.0))),
        _ => Err("write a size with its unit, such as 500MiB or \"2 TB\", or none".into()),
    }
}
