//! Asks before something is destroyed, without holding up a script or eating its input.

use std::{
    io::{self, IsTerminal},
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use rustix::{
    event::{PollFd, PollFlags, Timespec},
    fs::FileType,
    net::RecvFlags,
};

/// How long a pipe has to give its first line.
const PIPE_PATIENCE: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(10);
/// A longer line is no answer.
const MAX_LINE_BYTES: usize = 64;

/// Prints the warning, and fails if the user declines.
///
/// A terminal must say yes. A pipe can say no with its first line. Anything else goes ahead.
pub async fn confirm(warning: &str, yes: bool) -> Result<()> {
    eprintln!("{warning}");
    // On a thread of its own, so that Ctrl-C is heard meanwhile.
    let goes_on = yes || tokio::task::spawn_blocking(ask).await??;
    ensure!(goes_on, "cancelled; nothing was changed");
    Ok(())
}

fn ask() -> io::Result<bool> {
    let stdin = io::stdin();
    if !stdin.is_terminal() {
        return Ok(piped_answer(stdin.as_fd()) != Some(false));
    }
    eprint!("Go on? [y/N] ");
    let mut line = String::new();
    stdin.read_line(&mut line)?;
    Ok(parse(line.as_bytes()) == Some(true))
}

fn parse(line: &[u8]) -> Option<bool> {
    match dbqs_files::decode_text(line)?.trim().to_lowercase().as_str() {
        "y" | "yes" => Some(true),
        "n" | "no" => Some(false),
        _ => None,
    }
}

/// Takes the first line out of a pipe only if it is an answer. Any other may be meant for the script
/// around us, as in `cat names | while read name; do dbqs admin revoke "$name"; done`.
fn piped_answer(input: BorrowedFd) -> Option<bool> {
    let kind = FileType::from_raw_mode(rustix::fs::fstat(input).ok()?.st_mode);
    if !matches!(kind, FileType::Fifo | FileType::Socket) {
        return None;
    }
    let (deadline, mut buffer) = (Instant::now() + PIPE_PATIENCE, [0; MAX_LINE_BYTES]);
    let length = loop {
        let mut polled = [PollFd::new(&input, PollFlags::IN)];
        rustix::event::poll(&mut polled, Some(&Timespec::default())).ok()?;
        let [events] = polled.map(|it| it.revents());
        let count =
            if events.contains(PollFlags::IN) { peek(input, kind, &mut buffer)? } else { 0 };
        let has_ended = events.contains(PollFlags::HUP) || (count == 0 && !events.is_empty());
        match buffer.iter().take(count).position(|byte| *byte == b'\n') {
            Some(end) => break end + 1,
            None if has_ended || deadline <= Instant::now() => break count,
            None => std::thread::sleep(LOOK_EVERY),
        }
    };
    let line = buffer.get_mut(..length)?;
    let answer = parse(line)?;
    if kind == FileType::Socket || cfg!(target_os = "linux") {
        rustix::io::read(input, line).ok();
    }
    Some(answer)
}

/// Copies what is waiting in a pipe or socket, and leaves it there.
fn peek(input: BorrowedFd, kind: FileType, buffer: &mut [u8]) -> Option<usize> {
    if kind == FileType::Socket {
        return Some(rustix::net::recv(input, buffer, RecvFlags::PEEK).ok()?.0);
    }
    peek_pipe(input, buffer)
}

#[cfg(target_os = "linux")]
fn peek_pipe(input: BorrowedFd, buffer: &mut [u8]) -> Option<usize> {
    let (reader, writer) = rustix::pipe::pipe().ok()?;
    rustix::pipe::tee(input, &writer, buffer.len(), rustix::pipe::SpliceFlags::NONBLOCK).ok()?;
    drop(writer);
    rustix::io::read(reader, buffer).ok()
}

/// Only Linux can look into a pipe. Elsewhere it is read, if it holds no more than an answer.
#[cfg(not(target_os = "linux"))]
fn peek_pipe(input: BorrowedFd, buffer: &mut [u8]) -> Option<usize> {
    let waiting = rustix::io::ioctl_fionread(input).ok()? as usize;
    rustix::io::read(input, buffer.get_mut(..waiting).filter(|_| waiting <= "yes\r\n".len())?).ok()
}
