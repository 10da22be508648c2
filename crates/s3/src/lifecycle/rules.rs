//! A bucket's lifecycle rules, and when each falls due.

use std::time::{Duration, SystemTime};

use dbqs_client::Metadata;
use rand::Rng as _;
use s3s::{S3Result, s3_error};

use crate::document::{Element, malformed};
use crate::{attributes, date, tags};

const MAX_RULES: usize = 1000;
const MAX_ID_CHARACTERS: usize = 255;
const DAY: u64 = 24 * 3600;

/// So many days after something happened, at the next midnight in UTC.
#[derive(Clone, Copy)]
pub struct Days(u32);

#[derive(Clone, Copy)]
pub enum Expiry {
    After(Days),
    On(SystemTime),
}

#[derive(Default)]
pub struct Filter {
    pub prefix: String,
    pub tags: Vec<(String, String)>,
    larger_than: Option<u64>,
    smaller_than: Option<u64>,
}

pub struct Rule {
    pub id: String,
    pub is_enabled: bool,
    pub filter: Filter,
    pub expiry: Option<Expiry>,
    /// A delete marker goes as soon as its key has no other version.
    pub drops_lone_markers: bool,
    /// From when a version was replaced, and how many newer old ones are kept in any case.
    pub old_versions: Option<(Days, u32)>,
    pub uploads: Option<Days>,
}

impl Days {
    fn take(element: &mut Element, name: &str) -> S3Result<Option<Self>> {
        let check = |days: i64| u32::try_from(days).ok().filter(|it| *it > 0).map(Self);
        let invalid = || s3_error!(InvalidArgument, "<{name}> must be a positive number.");
        element.take_value(name)?.map(|days| check(days).ok_or_else(invalid)).transpose()
    }

    pub fn after(self, time: SystemTime) -> SystemTime {
        let seconds = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        SystemTime::UNIX_EPOCH + Duration::from_secs((seconds / DAY + u64::from(self.0) + 1) * DAY)
    }
}

impl Expiry {
    /// When it falls due for a version that was written at `time`.
    pub fn due(self, time: SystemTime) -> SystemTime {
        match self {
            Self::After(days) => days.after(time),
            Self::On(date) => date,
        }
    }
}

impl Filter {
    fn read(mut element: Element) -> S3Result<Self> {
        if let Some(all) = element.take("And")? {
            return element.finish().and_then(|()| Self::read(all));
        }
        let filter = Self {
            prefix: element.take_text("Prefix")?.unwrap_or_default(),
            tags: element
                .take_all("Tag")
                .into_iter()
                .map(tags::read_tag)
                .collect::<S3Result<_>>()?,
            larger_than: element.take_value("ObjectSizeGreaterThan")?,
            smaller_than: element.take_value("ObjectSizeLessThan")?,
        };
        element.finish().map(|()| filter)
    }

    pub fn takes(&self, key: &str, size: u64, metadata: &Metadata) -> bool {
        key.starts_with(&self.prefix)
            && self.larger_than.is_none_or(|it| size > it)
            && self.smaller_than.is_none_or(|it| size < it)
            && self.tags.iter().all(|tag| attributes::tags(metadata).contains(tag))
    }

    fn is_only_prefix(&self) -> bool {
        self.tags.is_empty() && self.larger_than.is_none() && self.smaller_than.is_none()
    }
}

fn read_expiration(mut element: Element) -> S3Result<(Option<Expiry>, bool)> {
    let midnight = |text: String| {
        let is_midnight = |it: &SystemTime| {
            it.duration_since(SystemTime::UNIX_EPOCH)
                .is_ok_and(|it| it.as_nanos() % u128::from(DAY * 1_000_000_000) == 0)
        };
        date::parse_exact(&text)
            .filter(is_midnight)
            .ok_or_else(|| s3_error!(InvalidArgument, "<Date> must be a midnight in UTC."))
    };
    let (days, date) =
        (Days::take(&mut element, "Days")?, element.take_text("Date")?.map(midnight).transpose()?);
    let markers = element.take_value("ExpiredObjectDeleteMarker")?;
    element.finish()?;
    match (days, date, markers) {
        (Some(days), None, None | Some(false)) => Ok((Some(Expiry::After(days)), false)),
        (None, Some(date), None | Some(false)) => Ok((Some(Expiry::On(date)), false)),
        (None, None, Some(markers)) => Ok((None, markers)),
        _ => Err(malformed(
            "<Expiration> needs one of <Days>, <Date> and <ExpiredObjectDeleteMarker>",
        )),
    }
}

/// Takes the child `name`, with its number of days, and what `rest` takes of it.
fn take_action<T>(
    rule: &mut Element,
    [name, days]: [&str; 2],
    rest: fn(&mut Element) -> S3Result<T>,
) -> S3Result<Option<(Days, T)>> {
    let Some(mut action) = rule.take(name)? else { return Ok(None) };
    let days = Days::take(&mut action, days)?
        .ok_or_else(|| malformed(format!("<{name}> needs <{days}>")))?;
    let rest = rest(&mut action)?;
    action.finish().map(|()| Some((days, rest)))
}

fn read_rule(mut rule: Element) -> S3Result<Rule> {
    // There is one class of storage.
    rule.refuse(&["Transition", "NoncurrentVersionTransition"])?;
    let is_enabled = match rule.require_text("Status")?.trim() {
        "Enabled" => true,
        "Disabled" => false,
        _ => return Err(malformed("<Status> is Enabled or Disabled")),
    };
    let filter = match (rule.take_text("Prefix")?, rule.take("Filter")?) {
        (Some(_), Some(_)) => return Err(malformed("give either <Prefix> or <Filter>")),
        (None, Some(filter)) => Filter::read(filter)?,
        (prefix, None) => Filter { prefix: prefix.unwrap_or_default(), ..Filter::default() },
    };
    let expiration = rule.take("Expiration")?.map(read_expiration).transpose()?;
    let newer =
        |it: &mut Element| it.take_value("NewerNoncurrentVersions").map(Option::unwrap_or_default);
    let old_versions =
        take_action(&mut rule, ["NoncurrentVersionExpiration", "NoncurrentDays"], newer)?;
    let uploads =
        take_action(&mut rule, ["AbortIncompleteMultipartUpload", "DaysAfterInitiation"], |_| {
            Ok(())
        })?
        .map(|it| it.0);
    let id = rule.take_text("ID")?.unwrap_or_default();
    rule.finish()?;
    if expiration.is_none() && old_versions.is_none() && uploads.is_none() {
        return Err(s3_error!(InvalidRequest, "A rule needs an action."));
    }
    let (expiry, drops_lone_markers) = expiration.unwrap_or_default();
    if (drops_lone_markers || uploads.is_some()) && !filter.is_only_prefix() {
        return Err(s3_error!(
            InvalidRequest,
            "Delete markers and uploads can be filtered only by a prefix."
        ));
    }
    Ok(Rule { id, is_enabled, filter, expiry, drops_lone_markers, old_versions, uploads })
}

pub fn parse(mut root: Element) -> S3Result<Vec<Rule>> {
    let rules = root.take_all("Rule").into_iter().map(read_rule).collect::<S3Result<Vec<_>>>()?;
    root.finish()?;
    Some(rules)
        .filter(|it| (1..=MAX_RULES).contains(&it.len()))
        .ok_or_else(|| malformed(format!("give 1 to {MAX_RULES} rules")))
}

/// Checks a configuration, and gives it as it is to be stored: with an id for each rule.
pub fn check(mut root: Element) -> S3Result<Element> {
    let (rules, mut seen) = (parse(root.clone())?, std::collections::BTreeSet::new());
    if !rules.iter().all(|it| {
        it.id.is_empty() || (it.id.chars().count() <= MAX_ID_CHARACTERS && seen.insert(&it.id))
    }) {
        return Err(s3_error!(
            InvalidArgument,
            "Each rule needs an id of its own, of up to {MAX_ID_CHARACTERS} characters."
        ));
    }
    let named = root.take_all("Rule").into_iter().zip(&rules).map(|(mut element, rule)| {
        element.take_all("ID");
        let made_up = || hex::encode(dbqs_crypto::system_rng().r#gen::<[u8; 16]>());
        element.with_text("ID", if rule.id.is_empty() { made_up() } else { rule.id.clone() })
    });
    Ok(root.with(named))
}
