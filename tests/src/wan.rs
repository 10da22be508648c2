//! Distant hosts on one machine: a thread carries IP packets between TUN devices, with delay, loss,
//! and a bounded uplink and downlink for each host. It treats UDP and TCP alike.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
    fs::File,
    io::{Read, Write},
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
    sync::{Arc, Mutex, MutexGuard, Weak},
    thread::JoinHandle,
    time::{Duration, Instant},
};

use rand::{Rng, SeedableRng, rngs::StdRng};
use rustix::event::{PollFd, PollFlags, poll};

const MTU: usize = 1500;
/// Packets that are due within this time go together, which saves the thread most of its wake-ups.
const GRAIN: Duration = Duration::from_micros(200);

/// One host's connection to all others.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    /// Between two hosts, the longer round trip and the higher loss count.
    pub round_trip: Duration,
    /// The part of the packets that is lost, in each direction.
    pub loss: f64,
    /// In each direction, counting IP headers.
    pub bytes_per_second: f64,
    /// How long the queue before each direction may get.
    pub buffer: Duration,
}

impl Link {
    /// A link whose routers hold one round trip, or 20 ms.
    pub fn new(round_trip_ms: u64, loss_percent: f64, mbit: f64) -> Self {
        let round_trip = Duration::from_millis(round_trip_ms);
        let buffer = round_trip.max(Duration::from_millis(20));
        Self { round_trip, loss: loss_percent / 100.0, bytes_per_second: mbit * 1e6 / 8.0, buffer }
    }

    /// Queues a packet before one direction, which is busy until `free_at`. Gives when it is through.
    fn pass(&self, free_at: &mut Instant, now: Instant, bytes: usize) -> Option<Instant> {
        (*free_at <= now + self.buffer).then(|| {
            *free_at =
                now.max(*free_at) + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
            *free_at
        })
    }
}

struct Host {
    device: Arc<File>,
    link: Link,
    uplink_free_at: Instant,
    downlink_free_at: Instant,
    /// The bytes that have passed its uplink and its downlink.
    carried: [u64; 2],
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Packet {
    due: Instant,
    /// It has passed the downlink, and not only come to it.
    is_through: bool,
    to: u16,
    bytes: Vec<u8>,
}

type Hosts = Mutex<BTreeMap<u16, Host>>;

/// The network. It ends, and its devices go, when this is dropped.
pub struct Wan {
    hosts: Arc<Hosts>,
    link: Link,
    relay: Option<JoinHandle<()>>,
}

pub fn ip(host: u16) -> String {
    format!("10.78.0.{host}")
}

/// The steps for `ip -batch` that bring a host's device up.
pub fn setup(device: &str, host: u16) -> String {
    format!(
        "link set lo up\naddr add {}/24 dev {device}\nlink set {device} txqueuelen 20000 up\n",
        ip(host)
    )
}

fn open_device(name: &str) -> File {
    let mut options = File::options();
    let device = options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
    // A `struct ifreq`: the name, and then the flags.
    let (device, mut request) = (device.unwrap(), [0; size_of::<libc::ifreq>()]);
    request[..name.len()].copy_from_slice(name.as_bytes());
    let flags = (libc::IFF_TUN | libc::IFF_NO_PI) as u16;
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: only an ioctl makes a TUN device. This one copies an `ifreq` in and out, and `request`
    // has that size.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
    assert_eq!(result, 0, "cannot make {name}: {}", std::io::Error::last_os_error());
    device
}

impl Wan {
    /// Each host gets `link` at first.
    pub fn start(link: Link) -> Self {
        let hosts = Arc::default();
        let shared = Arc::downgrade(&hosts);
        let relay = std::thread::Builder::new().name("wan".into()).spawn(move || relay(&shared));
        Self { hosts, link, relay: Some(relay.unwrap()) }
    }

    fn hosts(&self) -> MutexGuard<'_, BTreeMap<u16, Host>> {
        self.hosts.lock().unwrap()
    }

    /// Makes the host's device, in the caller's namespace, and gives its name.
    pub fn attach(&self, host: u16) -> String {
        let (name, now) = (format!("wan{host}"), Instant::now());
        let (device, link) = (open_device(&name).into(), self.link);
        let attached =
            Host { device, link, uplink_free_at: now, downlink_free_at: now, carried: [0; 2] };
        self.hosts().insert(host, attached);
        name
    }

    pub fn set_link(&self, host: u16, link: Link) {
        self.hosts().get_mut(&host).unwrap().link = link;
    }

    /// The bytes that the host has sent and received so far.
    pub fn carried(&self, host: u16) -> [u64; 2] {
        self.hosts()[&host].carried
    }
}

impl Drop for Wan {
    fn drop(&mut self) {
        self.hosts = Arc::default();
        self.relay.take().map(JoinHandle::join);
    }
}

fn relay(shared: &Weak<Hosts>) {
    let (mut flying, mut rng) = (BinaryHeap::new(), StdRng::seed_from_u64(1));
    let mut readable = Vec::new();
    while let Some(hosts) = shared.upgrade() {
        let mut hosts = hosts.lock().unwrap();
        for from in readable.drain(..) {
            flying.extend(take_in(&mut hosts, from, &mut rng).into_iter().map(Reverse));
        }
        let next = deliver(&mut hosts, &mut flying);
        let devices: Vec<_> = hosts.iter().map(|(host, it)| (*host, it.device.clone())).collect();
        drop(hosts);
        let wait = next.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
        let wait = wait.clamp(GRAIN, Duration::from_millis(20)).try_into().unwrap();
        let mut polled: Vec<_> =
            devices.iter().map(|it| PollFd::new(&it.1, PollFlags::IN)).collect();
        poll(&mut polled, Some(&wait)).ok();
        let ready =
            devices.iter().zip(polled).filter(|(_, it)| it.revents().contains(PollFlags::IN));
        readable.extend(ready.map(|((host, _), _)| *host));
    }
}

/// Reads some of what a host has sent, and gives the packets that get past its uplink.
fn take_in(hosts: &mut BTreeMap<u16, Host>, from: u16, rng: &mut StdRng) -> Vec<Packet> {
    let (now, mut buffer, mut packets) = (Instant::now(), [0; MTU], Vec::new());
    for _ in 0..256 {
        let Ok(length @ 20..) = (&*hosts[&from].device).read(&mut buffer) else { break };
        let (is_ipv4, to) = (buffer[0] >> 4 == 4, buffer[19].into());
        let Some(far) = hosts.get(&to).filter(|_| is_ipv4).map(|it| it.link) else { continue };
        let Host { link, uplink_free_at, carried, .. } = hosts.get_mut(&from).unwrap();
        let Some(left) = link.pass(uplink_free_at, now, length) else { continue };
        carried[0] += length as u64;
        if !rng.gen_bool(link.loss.max(far.loss)) {
            let due = left + link.round_trip.max(far.round_trip) / 2;
            packets.push(Packet { due, is_through: false, to, bytes: buffer[..length].into() });
        }
    }
    packets
}

/// Moves on the packets that are due, and gives the time of the next.
fn deliver(
    hosts: &mut BTreeMap<u16, Host>,
    flying: &mut BinaryHeap<Reverse<Packet>>,
) -> Option<Instant> {
    let now = Instant::now();
    while flying.peek()?.0.due <= now {
        let Reverse(packet) = flying.pop()?;
        let Host { device, link, downlink_free_at, carried, .. } = hosts.get_mut(&packet.to)?;
        if packet.is_through {
            carried[1] += (&**device).write(&packet.bytes).unwrap_or(0) as u64;
        } else if let Some(due) = link.pass(downlink_free_at, packet.due, packet.bytes.len()) {
            flying.push(Reverse(Packet { due, is_through: true, ..packet }));
        }
    }
    flying.peek().map(|next| next.0.due)
}
