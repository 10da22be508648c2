use dbqs_config::{Time, UnixTime};
use rustix::time::{ClockId, clock_gettime};

/// The time on a clock that ignores the wall clock and runs on during suspend, as a lease must.
pub fn now() -> Time {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let clock = ClockId::Boottime;
    // On macOS, unlike on Linux, this one counts sleep.
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let clock = ClockId::Monotonic;
    let time = clock_gettime(clock);
    Time::new(time.tv_sec.unsigned_abs(), time.tv_nsec as u32)
}

/// The time of day. A clock that is set before 1970 reads zero.
pub fn wall_clock() -> UnixTime {
    UnixTime::default().plus(std::time::UNIX_EPOCH.elapsed().unwrap_or_default())
}
