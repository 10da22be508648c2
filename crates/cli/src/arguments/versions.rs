//! The commands for a bucket's settings and its kept versions.

use std::time::{Duration, SystemTime};

use clap::Subcommand;
use dbqs_client::{Version, Versioning};

use super::values::{Prefix, units_in_lower_case};

#[derive(Subcommand)]
pub enum VersionCommand {
    /// Show or change how a bucket keeps its objects
    #[command(subcommand)]
    Bucket(BucketCommand),
    /// Lock a version, or make its lock longer. Nobody can undo that
    #[command(after_help = "\
Examples:
  dbqs lock releases/1.0.tar 10y
  dbqs lock backups/notes.tar 30d --version V
  dbqs lock -r backups 30d")]
    Lock {
        #[arg(value_name = "BUCKET/KEY")]
        object: Prefix,
        /// For how long from now, such as 30d
        #[arg(value_parser = period)]
        period: Duration,
        /// This version, as `ls --versions` shows it, and not the current one
        #[arg(long, value_name = "VERSION")]
        version: Option<Version>,
        /// Lock the current version of every key under KEY/, or with no KEY in the whole bucket
        #[arg(short, long, conflicts_with = "version")]
        recursive: bool,
    },
    /// Make current again what was current at a time. It only adds versions
    #[command(after_help = "\
Examples:
  dbqs restore backups --at 2026-03-01T04:00:00Z --dry-run
  dbqs restore backups/db --at '6h ago' --except-key laptop")]
    Restore {
        #[arg(value_name = "BUCKET[/PREFIX]")]
        prefix: Prefix,
        /// A date and time, in UTC unless it has an offset, or such as `6h ago`
        #[arg(long, value_name = "TIME", value_parser = point_in_time)]
        at: SystemTime,
        /// Leave out all that this key of the account has written, whatever time it signed
        #[arg(long, value_name = "NAME")]
        except_key: Vec<String>,
        /// Print what would change, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Apply the lifecycle rules that were set on a bucket through S3, as a gateway does every hour
    Lifecycle {
        bucket: String,
        /// Print what is due, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Print what will be due at this date and time
        #[arg(long, value_name = "TIME", value_parser = point_in_time, requires = "dry_run")]
        at: Option<SystemTime>,
    },
}

#[derive(Subcommand)]
pub enum BucketCommand {
    /// Change a bucket's settings
    #[command(after_help = "\
Settings:
  versioning=on|suspended    keep what is replaced or deleted
  lock=PERIOD|none           lock each new version for so long; it turns versioning on

Example:
  dbqs bucket set backups versioning=on lock=30d")]
    Set {
        bucket: String,
        #[arg(value_name = "NAME=VALUE", required = true, value_parser = setting)]
        settings: Vec<Setting>,
    },
    /// Show a bucket's settings
    Show {
        bucket: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Setting {
    Versioning(Versioning),
    Lock(Option<Duration>),
}

pub fn period(text: &str) -> Result<Duration, String> {
    let parsed = humantime::parse_duration(&units_in_lower_case(text)?).ok();
    let allowed = Duration::from_secs(1)..=Duration::from_secs(36_525 * 24 * 3600);
    let parsed = parsed.filter(|period| allowed.contains(period));
    parsed.ok_or_else(|| "expected a period from 1s to 100y, such as 12h or 30d".into())
}

fn setting(text: &str) -> Result<Setting, String> {
    let (name, value) = text.split_once('=').ok_or("expected versioning=... or lock=...")?;
    match (name.trim().to_lowercase().as_str(), value.trim().to_lowercase().as_str()) {
        ("versioning", "on" | "true" | "enabled") => Ok(Setting::Versioning(Versioning::On)),
        ("versioning", "off" | "false" | "suspended") => Ok(Setting::Versioning(Versioning::Off)),
        ("versioning", _) => Err("expected versioning=on or versioning=suspended".into()),
        ("lock", "none" | "off" | "0") => Ok(Setting::Lock(None)),
        ("lock", _) => period(value.trim()).map(Some).map(Setting::Lock),
        _ => Err(format!("there is no setting `{name}`; there are `versioning` and `lock`")),
    }
}

/// Splits off an offset from UTC such as `+02:00`, which is returned in seconds.
fn split_offset(text: &str) -> Option<(&str, i64)> {
    let Some(at) = text.rfind(['+', '-']).filter(|at| *at > "2026-01-01".len()) else {
        return Some((text.trim_end_matches(['Z', 'z']), 0));
    };
    let (time, offset) = text.split_at_checked(at)?;
    let digits = offset.get(1..)?.replace(':', "");
    let number: i64 =
        format!("{digits:0<4}").parse().ok().filter(|_| matches!(digits.len(), 2 | 4))?;
    let seconds = Some(number / 100 * 3600 + number % 100 * 60)
        .filter(|_| number < 2400 && number % 100 < 60)?;
    Some((time.trim_end(), if offset.starts_with('-') { -seconds } else { seconds }))
}

fn point_in_time(text: &str) -> Result<SystemTime, String> {
    let parse = |text: &str| {
        if let Some(period) = text.strip_suffix("ago") {
            let period =
                humantime::parse_duration(&units_in_lower_case(period.trim()).ok()?).ok()?;
            return SystemTime::now()
                .checked_sub(period)
                .filter(|it| *it >= SystemTime::UNIX_EPOCH);
        }
        let (local, offset) = split_offset(text)?;
        let rest =
            "0000-00-00T00:00:00".get(local.len()..).filter(|it| [0, 3, 9].contains(&it.len()));
        let time =
            humantime::parse_rfc3339_weak(&format!("{local}{}", rest.unwrap_or_default())).ok()?;
        let shift = Duration::from_secs(offset.unsigned_abs());
        if offset < 0 { time.checked_add(shift) } else { time.checked_sub(shift) }
    };
    parse(text.trim()).ok_or_else(|| {
        "expected a time such as 2026-03-01T04:00:00Z, '2026-03-01 06:00+02:00' or '6h ago'".into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_in_utc_unless_it_has_an_offset() {
        let expected = humantime::parse_rfc3339("2026-03-01T00:00:00Z").unwrap();
        let forms = [
            "2026-03-01",
            "2026-03-01 00:00",
            "2026-03-01T00:00:00.000Z",
            "2026-03-01T02:30:00+02:30",
            "2026-02-28 19:00 -0500",
            "2026-03-01T01:00:00+01",
        ];
        for text in forms {
            assert_eq!(point_in_time(text), Ok(expected), "{text}");
        }
        for text in
            ["", "yesterday", "2026-03", "2026-03-01T00", "2026-03-01T00:00:00+25:00", "9999y ago"]
        {
            assert!(point_in_time(text).is_err(), "{text}");
        }
        let (before, time) = (SystemTime::now(), point_in_time("6h ago").unwrap());
        assert!((before..=SystemTime::now()).contains(&(time + Duration::from_secs(6 * 3600))));
    }
}
