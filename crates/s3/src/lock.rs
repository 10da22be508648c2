//! Object Lock.
//!
//! The mode `COMPLIANCE` is the version's own lock, which the servers enforce against every key. `GOVERNANCE` and
//! legal holds can be lifted by design, so they are in the version's metadata, and only gateways heed them.

use std::time::{Duration, SystemTime};

use dbqs_client::{BucketSettings, Metadata, Rights, Upload, Versioning, internal};
use http::{HeaderMap, StatusCode};
use s3s::{S3Result, s3_error};

use crate::attributes::{COMPLIANCE, GOVERNANCE, LEGAL_HOLD};
use crate::document::{Element, malformed};
use crate::error::{OrS3, custom};
use crate::lookup::{self, Depth, Subject};
use crate::reply::{self, Reply};
use crate::request::{Request, header};
use crate::{Gateway, amendments, body, date};

/// Notes in a bucket's settings: that Object Lock is enabled, and the default in the mode `GOVERNANCE`, in seconds.
const ENABLED: &str = "object-lock";
const DEFAULT_GOVERNANCE: &str = "governance-seconds";
const DAY: u64 = 24 * 3600;
/// It tells years from days when the default is read back, and is never too short.
const YEAR: u64 = 365 * DAY + DAY / 4 + 1;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Governance,
    Compliance,
}

impl Mode {
    fn name(self) -> &'static str {
        if self == Self::Governance { "GOVERNANCE" } else { "COMPLIANCE" }
    }

    fn parse(name: &str) -> Option<Self> {
        [Self::Governance, Self::Compliance].into_iter().find(|mode| mode.name() == name.trim())
    }
}

pub fn is_enabled(settings: &BucketSettings) -> bool {
    settings.lock.is_some() || internal::notes(settings).contains_key(ENABLED)
}

pub fn enable(settings: &mut BucketSettings) {
    settings.versioning = Versioning::On;
    internal::set_note(settings, ENABLED, Some(String::new()));
}

fn default_governance(settings: &BucketSettings) -> Option<Duration> {
    internal::notes(settings)
        .get(DEFAULT_GOVERNANCE)?
        .parse::<u32>()
        .ok()
        .map(|it| Duration::from_secs(it.into()))
}

fn demand_enabled(settings: &BucketSettings) -> S3Result<()> {
    is_enabled(settings)
        .then_some(())
        .ok_or_else(|| s3_error!(InvalidRequest, "The bucket has no Object Lock configuration."))
}

pub fn invalid_state(message: &str) -> s3s::S3Error {
    custom("InvalidBucketState", StatusCode::CONFLICT, message)
}

fn future_time(text: &str) -> S3Result<SystemTime> {
    let time = date::parse_exact(text).filter(|time| *time > SystemTime::now());
    time.ok_or_else(|| {
        s3_error!(InvalidArgument, "The retain-until date must be a time in the future.")
    })
}

/// What the headers of a write ask for, as metadata.
pub fn requested(request: &Request) -> S3Result<Metadata> {
    let [mode, until, hold] = ["mode", "retain-until-date", "legal-hold"]
        .map(|it| request.header(&format!("x-amz-object-lock-{it}")));
    let mut metadata = Metadata::new();
    match (mode.map(Mode::parse), until) {
        (None, None) => {}
        (Some(Some(mode)), Some(until)) => {
            let name = if mode == Mode::Governance { GOVERNANCE } else { COMPLIANCE };
            metadata.insert(name.into(), date::format_exact(future_time(until)?));
        }
        _ => {
            return Err(s3_error!(
                InvalidArgument,
                "Give a retain-until date with the mode GOVERNANCE or COMPLIANCE."
            ));
        }
    }
    match hold {
        None => {}
        Some(status @ ("ON" | "OFF")) => drop(metadata.insert(LEGAL_HOLD.into(), status.into())),
        Some(_) => return Err(s3_error!(InvalidArgument, "A legal hold is ON or OFF.")),
    }
    Ok(metadata)
}

/// Fails unless a write with this metadata may be made in the bucket.
pub async fn admit(gateway: &Gateway, bucket: &str, metadata: &Metadata) -> S3Result<()> {
    if [GOVERNANCE, COMPLIANCE, LEGAL_HOLD].iter().any(|name| metadata.contains_key(*name)) {
        gateway.existing_bucket(bucket).await?;
        demand_enabled(&gateway.settings(bucket).await?)?;
        gateway.demand(Rights::LOCK, bucket).await?;
    }
    Ok(())
}

/// Gives a write that is about to end the retention that it asks for, or else the bucket's.
pub fn apply(settings: &BucketSettings, metadata: &mut Metadata, upload: &mut Upload) {
    let compliance = metadata.remove(COMPLIANCE).and_then(|it| date::parse_exact(&it));
    if compliance.is_some() || metadata.contains_key(GOVERNANCE) {
        internal::lock_upload(upload, compliance);
    } else if let Some(period) = default_governance(settings) {
        metadata.insert(GOVERNANCE.into(), date::format_exact(SystemTime::now() + period));
    }
}

fn governed_until(metadata: &Metadata) -> Option<SystemTime> {
    date::parse_exact(metadata.get(GOVERNANCE)?)
}

fn retention(subject: &Subject) -> Option<(Mode, SystemTime)> {
    let compliance = subject.keep_until.map(|until| (Mode::Compliance, until));
    let governance = governed_until(&subject.info.metadata).map(|until| (Mode::Governance, until));
    compliance.filter(|it| it.1 > SystemTime::now()).or(governance).or(compliance)
}

/// The headers that tell a reader of a version's locks.
pub fn headers(subject: &Subject) -> HeaderMap {
    let retention = retention(subject).into_iter().flat_map(|(mode, until)| {
        [
            header("x-amz-object-lock-mode", mode.name()),
            header("x-amz-object-lock-retain-until-date", &date::format_exact(until)),
        ]
    });
    let hold = subject
        .info
        .metadata
        .get(LEGAL_HOLD)
        .map(|status| header("x-amz-object-lock-legal-hold", status));
    retention.chain(hold).flatten().collect()
}

/// Whether a request asks to pass over `GOVERNANCE`, and its key may.
pub async fn bypasses(gateway: &Gateway, request: &Request) -> S3Result<bool> {
    let asks = request
        .header("x-amz-bypass-governance-retention")
        .is_some_and(|it| it.eq_ignore_ascii_case("true"));
    Ok(asks
        && internal::may(&gateway.client, Rights::LOCK | Rights::PURGE, Some(&request.bucket))
            .await
            .or_s3()?)
}

/// Fails if the gateway must keep a version that has this metadata.
pub fn check_removal(metadata: &Metadata, bypasses: bool) -> S3Result<()> {
    if metadata.get(LEGAL_HOLD).is_some_and(|status| status == "ON") {
        return Err(s3_error!(AccessDenied, "The version is under a legal hold."));
    }
    match governed_until(metadata).filter(|until| *until > SystemTime::now() && !bypasses) {
        Some(until) => Err(governed(until)),
        None => Ok(()),
    }
}

fn governed(until: SystemTime) -> s3s::S3Error {
    s3_error!(
        AccessDenied,
        "The version is retained until {}, in the mode GOVERNANCE.",
        date::format_exact(until)
    )
}

fn read_default(mut rule: Element) -> S3Result<(Mode, u64)> {
    let mut default = rule.require("DefaultRetention")?;
    let mode = Mode::parse(&default.require_text("Mode")?)
        .ok_or_else(|| malformed("<Mode> is GOVERNANCE or COMPLIANCE"))?;
    let (count, unit, most) =
        match (default.take_value::<i64>("Days")?, default.take_value("Years")?) {
            (Some(days), None) => (days, DAY, 36_500),
            (None, Some(years)) => (years, YEAR, 100),
            _ => return Err(malformed("give either <Days> or <Years>")),
        };
    if !(1..=most).contains(&count) {
        return Err(custom(
            "InvalidRetentionPeriod",
            StatusCode::BAD_REQUEST,
            "The period must be from a day to 100 years.",
        ));
    }
    default.finish().and(rule.finish()).map(|()| (mode, count.unsigned_abs() * unit))
}

pub async fn put_configuration(gateway: &Gateway, mut request: Request) -> Reply {
    let mut root = body::element(&mut request, "ObjectLockConfiguration").await?;
    if root.require_text("ObjectLockEnabled")?.trim() != "Enabled" {
        return Err(malformed("<ObjectLockEnabled> must be Enabled"));
    }
    let default = root.take("Rule")?.map(read_default).transpose()?;
    root.finish()?;
    let seconds_in = |wanted| default.filter(|(mode, _)| *mode == wanted).map(|it| it.1);
    gateway
        .configure(&request.bucket, |settings| {
            if settings.versioning != Versioning::On {
                return Err(invalid_state("Object Lock needs versioning to be enabled."));
            }
            enable(settings);
            settings.lock = seconds_in(Mode::Compliance).map(Duration::from_secs);
            internal::set_note(
                settings,
                DEFAULT_GOVERNANCE,
                seconds_in(Mode::Governance).map(|it| it.to_string()),
            );
            Ok(())
        })
        .await?;
    reply::ok(HeaderMap::new())
}

pub async fn get_configuration(gateway: &Gateway, request: Request) -> Reply {
    let settings = gateway.configuration(&request.bucket).await?;
    if !is_enabled(&settings) {
        let message = "The bucket has no Object Lock configuration.";
        return Err(custom("ObjectLockConfigurationNotFoundError", StatusCode::NOT_FOUND, message));
    }
    let default = settings
        .lock
        .map(|it| (Mode::Compliance, it))
        .or(default_governance(&settings).map(|it| (Mode::Governance, it)));
    let rule = default.map(|(mode, period)| {
        let (unit, size) =
            if period.as_secs().is_multiple_of(YEAR) { ("Years", YEAR) } else { ("Days", DAY) };
        let default = Element::new("DefaultRetention").with_text("Mode", mode.name());
        Element::new("Rule").with([default.with_text(unit, period.as_secs().div_ceil(size))])
    });
    reply::document(
        &Element::new("ObjectLockConfiguration")
            .with_text("ObjectLockEnabled", "Enabled")
            .with(rule)
            .to_xml(),
    )
}

async fn lockable(gateway: &Gateway, request: &Request) -> S3Result<Subject> {
    let subject = lookup::named(gateway, request, Depth::Head).await?;
    demand_enabled(&subject.settings).map(|()| subject)
}

fn has_none() -> s3s::S3Error {
    custom("NoSuchObjectLockConfiguration", StatusCode::NOT_FOUND, "The version has no such lock.")
}

pub async fn get_retention(gateway: &Gateway, request: Request) -> Reply {
    let subject = lockable(gateway, &request).await?;
    let (mode, until) = retention(&subject).ok_or_else(has_none)?;
    subject.reply_with(
        &Element::new("Retention")
            .with_text("Mode", mode.name())
            .with_text("RetainUntilDate", date::format_exact(until)),
    )
}

pub async fn put_retention(gateway: &Gateway, mut request: Request) -> Reply {
    let mut root = body::element(&mut request, "Retention").await?;
    let wanted = match (
        root.take_text("Mode")?.map(|it| Mode::parse(&it)),
        root.take_text("RetainUntilDate")?,
    ) {
        (None, None) => None,
        (Some(Some(mode)), Some(until)) => Some((mode, until)),
        _ => {
            return Err(malformed(
                "give <RetainUntilDate> with the <Mode> GOVERNANCE or COMPLIANCE",
            ));
        }
    };
    root.finish()?;
    let (subject, bucket) = (lockable(gateway, &request).await?, &request.bucket);
    let wanted =
        wanted.map(|(mode, until)| future_time(&until).map(|until| (mode, until))).transpose()?;
    gateway.demand(Rights::LOCK, bucket).await?;
    let bypasses = bypasses(gateway, &request).await?;
    let check = |metadata: &Metadata| {
        let is_weaker =
            |until| wanted.is_none_or(|(mode, new)| mode != Mode::Governance || new < until);
        let running = governed_until(metadata).filter(|until| *until > SystemTime::now());
        running
            .filter(|until| is_weaker(*until) && !bypasses)
            .map_or(Ok(()), |until| Err(governed(until)))
    };
    check(&subject.info.metadata)?;
    match wanted {
        Some((Mode::Compliance, until)) => {
            let locked = gateway
                .bucket(bucket)?
                .lock_version(&request.key, subject.info.version, until)
                .await;
            locked
                .or_s3()?
                .ok_or_else(|| s3_error!(NoSuchVersion, "The specified version does not exist."))?;
        }
        _ if subject.keep_until.is_some_and(|until| until > SystemTime::now()) => {
            return Err(s3_error!(
                AccessDenied,
                "A retention in the mode COMPLIANCE can only be made longer."
            ));
        }
        _ => {}
    }
    let governance =
        wanted.filter(|it| it.0 == Mode::Governance).map(|it| date::format_exact(it.1));
    if governance.is_some() || subject.info.metadata.contains_key(GOVERNANCE) {
        amendments::change(gateway, bucket, &subject.info, |metadata| {
            check(metadata)?;
            metadata.remove(GOVERNANCE);
            metadata.extend(governance.clone().map(|until| (GOVERNANCE.into(), until)));
            Ok(())
        })
        .await?;
    }
    reply::ok(subject.version_header())
}

pub async fn get_legal_hold(gateway: &Gateway, request: Request) -> Reply {
    let subject = lockable(gateway, &request).await?;
    subject.reply_with(
        &Element::new("LegalHold")
            .with_text("Status", subject.info.metadata.get(LEGAL_HOLD).ok_or_else(has_none)?),
    )
}

pub async fn put_legal_hold(gateway: &Gateway, mut request: Request) -> Reply {
    let mut root = body::element(&mut request, "LegalHold").await?;
    let status = root.require_text("Status")?.trim().to_owned();
    root.finish()?;
    if !["ON", "OFF"].contains(&status.as_str()) {
        return Err(malformed("<Status> is ON or OFF"));
    }
    let subject = lockable(gateway, &request).await?;
    // A key that may only lock must not be able to undo that.
    gateway
        .demand(
            if status == "ON" { Rights::LOCK } else { Rights::LOCK | Rights::PURGE },
            &request.bucket,
        )
        .await?;
    amendments::change(gateway, &request.bucket, &subject.info, |metadata| {
        metadata.insert(LEGAL_HOLD.into(), status.clone());
        Ok(())
    })
    .await?;
    reply::ok(subject.version_header())
}
