#![cfg(test)]

use std::net::Ipv4Addr;

use dbqs_files::{Rate, Size, Socket, unwrap_token};

#[test]
fn sizes_mean_what_their_units_say() {
    let cases = [
        ("256", 256 << 20),
        ("0.5", 512 << 10),
        ("10 GB", 10_000_000_000),
        ("10gb", 10_000_000_000),
        ("10G", 10 << 30),
        ("500MiB", 500 << 20),
        ("2Gi", 2 << 30),
        ("1.5 TB", 1_500_000_000_000),
        ("7 B", 7),
    ];
    for (text, bytes) in cases {
        assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
    }
    for text in ["", "GB", "-1", "1,5 GB", "10 Gbit", "5%", "1e3", "inf", "10 GB free"] {
        assert!(text.parse::<Size>().is_err(), "{text}");
    }
}

#[test]
fn rates_tell_bits_from_bytes() {
    let cases = [
        ("64", 64 << 20),
        ("10 MB/s", 10_000_000),
        ("10 MBps", 10_000_000),
        ("80 Mbit/s", 10_000_000),
        ("80Mbps", 10_000_000),
        ("1 GiB", 1 << 30),
    ];
    for (text, bytes) in cases {
        assert_eq!(text.parse(), Ok(Rate(bytes)), "{text}");
    }
    for text in ["0", "80 Mb/s", "80 mb", "10 MB/h"] {
        assert!(text.parse::<Rate>().is_err(), "{text}");
    }
}

#[test]
fn sockets_take_names_and_bare_ports() {
    let cases = [
        ("localhost:7401", "127.0.0.1:7401"),
        ("http://localhost:7401/", "127.0.0.1:7401"),
        ("7401", "127.0.0.2:7401"),
        (":7401", "127.0.0.2:7401"),
        ("[::]:7401", "[::]:7401"),
        ("0.0.0.0:7401", "0.0.0.0:7401"),
    ];
    for (text, address) in cases {
        let resolved = text.parse::<Socket>().unwrap().resolve(Ipv4Addr::new(127, 0, 0, 2).into());
        assert_eq!(resolved.unwrap().to_string(), address);
    }
    for text in ["localhost", "::1:7401", "localhost:70000", "https://localhost:7401"] {
        assert!(text.parse::<Socket>().is_err(), "{text}");
    }
}

#[test]
fn token_survives_mail() {
    let mailed = "> \"dbqs-share-1:00ff=\r\n> > 12\u{200b}ab\u{a0}\n\tcd\"";
    assert_eq!(*unwrap_token(mailed), "dbqs-share-1:00ff12abcd");
}
