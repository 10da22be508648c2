//! The values that arguments take, and their parsers.

use std::{ops::RangeInclusive, str::FromStr, time::Duration};

use dbqs_config::{Address, Admission, BadField, Policy, Roles, check_name};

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

pub fn timeout(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(365 * 24 * 3600);
    let parsed = humantime::parse_duration(text).ok().filter(|time| allowed.contains(time));
    parsed.ok_or("expected a duration such as 500ms, 30s or 5m")
}

pub fn range(text: &str) -> Result<RangeInclusive<u64>, &'static str> {
    let parsed = text.split_once('-').and_then(|(first, last)| {
        Some(first.parse().ok()?..=if last.is_empty() { u64::MAX } else { last.parse().ok()? })
    });
    parsed.filter(|range| !range.is_empty()).ok_or("expected A-B, with A no greater than B")
}

pub fn setting(text: &str) -> Result<String, dbqs_config::PolicyError> {
    Policy::default().set(text).map(|()| text.into())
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
        let mut spec = Self::new(name(server)?, address.parse::<Address>()?.into());
        for part in parts {
            match part? {
                ("zone", zone) => spec.zone = Some(name(zone)?),
                ("weight", text) => spec.weight = weight(text)?,
                ("roles", roles) => spec.roles = roles.parse()?,
                (other, _) => anyhow::bail!("{other:?} is none of zone, weight and roles"),
            }
        }
        Ok(spec)
    }
}
