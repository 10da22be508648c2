//! Values as people type and paste them.

use std::{
    io,
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
    str::FromStr,
};

const MIB: f64 = (1 << 20) as f64;

/// A number of bytes, such as `10 GB` or `500MiB`. A bare number counts MiB.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Size(pub u64);

/// Bytes in a second, such as `10 MB/s` or `100 Mbit/s`. A bare number counts MiB. Never zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate(pub u64);

/// Where to listen: `HOST:PORT`, or a port alone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Socket {
    /// An IPv6 address comes without its brackets.
    host: Option<String>,
    port: u16,
}

/// Splits `1.5 GB` into its number and its unit.
fn quantity(text: &str) -> Option<(f64, &str)> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let number = number.trim().parse().ok().filter(|it: &f64| *it >= 0.0)?;
    Some((number, unit.trim()))
}

/// What `k`, `Ki`, `M` and so on multiply by, in either case.
fn multiplier(prefix: &str) -> Option<f64> {
    let prefix = prefix.to_lowercase();
    let (letter, base) = prefix.strip_suffix('i').map_or((&*prefix, 1000f64), |it| (it, 1024f64));
    let power = ["", "k", "m", "g", "t", "p"].iter().position(|it| *it == letter)?;
    Some(base.powi(power as i32))
}

fn bytes_in(unit: &str) -> Option<f64> {
    match unit.strip_suffix(['B', 'b']) {
        Some(prefix) => multiplier(prefix),
        None if unit.is_empty() => Some(MIB),
        // A letter alone is binary, as for `du` and `dd`.
        None if unit.len() == 1 => multiplier(&format!("{unit}i")),
        None => multiplier(unit),
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = quantity(text).and_then(|(number, unit)| Some(number * bytes_in(unit)?));
        bytes.map(|bytes| Self(bytes as u64)).ok_or_else(|| {
            format!("{text:?} is not a size: write a number of MiB, or one such as \"1.5 GB\"")
        })
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bad = || {
            format!(
                "{text:?} is not a rate: write a number of MiB above 0, or one such as \"10 MB/s\" or \"80 Mbit/s\""
            )
        };
        let (number, unit) = quantity(text).ok_or_else(bad)?;
        let unit = unit.strip_suffix("/s").unwrap_or(unit);
        let bytes = match unit.strip_suffix("bit").or(unit.strip_suffix("bps")) {
            Some(prefix) => multiplier(prefix).map(|bits| bits / 8.0),
            // Some mean bits by `Mb`, and some bytes.
            None if unit.ends_with('b') => None,
            None => bytes_in(unit.strip_suffix("ps").unwrap_or(unit)),
        };
        bytes.map(|bytes| Self((number * bytes) as u64)).filter(|it| it.0 > 0).ok_or_else(bad)
    }
}

impl FromStr for Socket {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bad = || format!("{text:?} is no place to listen: write HOST:PORT or [IPV6]:PORT");
        let bare = text.strip_prefix("http://").map_or(text, |rest| rest.trim_end_matches('/'));
        let (host, port) = bare.rsplit_once(':').unwrap_or(("", bare));
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(literal) => literal,
            None if host.contains([':', '/', ' ']) => return Err(bad()),
            None => host,
        };
        let port = port.parse().map_err(|_| bad())?;
        Ok(Self { host: (!host.is_empty()).then(|| host.into()), port })
    }
}

impl Socket {
    /// Looks the host up, and prefers IPv4. A port alone is on `default_host`.
    pub fn resolve(&self, default_host: IpAddr) -> io::Result<SocketAddr> {
        let Some(host) = &self.host else { return Ok((default_host, self.port).into()) };
        let found = (host.as_str(), self.port).to_socket_addrs().into_iter().flatten();
        found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| {
            io::Error::new(io::ErrorKind::NotFound, format!("the name {host} does not resolve"))
        })
    }
}

/// Puts the user's home folder for a leading `~` or `$HOME`, where no shell has done so.
pub fn expand_home(path: &Path) -> PathBuf {
    let rest = ["~", "$HOME", "${HOME}"].iter().find_map(|home| path.strip_prefix(home).ok());
    match (rest, std::env::home_dir()) {
        (Some(rest), Some(home)) if !path.exists() => home.join(rest),
        _ => path.into(),
    }
}
