//! Runs the `dbqs` binary.

use std::{
    fs::File,
    io::Write,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::LazyLock,
};

use rustix::process::{Pid, Signal, kill_process};

use crate::wait_until;

/// Cargo builds a package's binary for that package's tests only, so these ask for it. With
/// `--workspace`, the dependencies have the features that they have just been built with.
pub static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(chosen) = std::env::var_os("DBQS_TEST_BINARY") {
        return chosen.into();
    }
    // A release build takes minutes, in which a benchmark would print nothing.
    if !cfg!(debug_assertions) {
        eprintln!(
            "Building dbqs for release, unless it is up to date; DBQS_TEST_BINARY names another binary."
        );
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--workspace", "--bin", "dbqs", "--message-format", "json"]);
    // Cargo names a profile only by the folder that it builds into.
    let program = std::env::current_exe().unwrap();
    let is_dist = program.ancestors().take(3).any(|folder| folder.ends_with("dist"));
    let optimised = if is_dist { "--profile=dist" } else { "--release" };
    cargo.args((!cfg!(debug_assertions)).then_some(optimised));
    // Cargo sets these for a test, and build scripts that watch them would run again.
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
    {
        cargo.env_remove(name);
    }
    let output = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let messages =
        serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>();
    messages.filter_map(|it| Some(PathBuf::from(it.ok()?["executable"].as_str()?))).last().unwrap()
});

/// The binary, to be run in `folder`, away from the user's own profile.
pub fn dbqs(folder: &Path) -> Command {
    command(&BINARY, folder)
}

/// Like [`dbqs`], for another build.
pub fn command(binary: &Path, folder: &Path) -> Command {
    let mut command = Command::new(binary);
    command.current_dir(folder).env_remove("DBQS_PROFILE").env("XDG_CONFIG_HOME", folder);
    command
}

#[derive(Debug)]
pub struct Outcome {
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

pub fn run(command: &mut Command, input: &[u8]) -> Outcome {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        // A command may refuse before it has read everything.
        scope.spawn(move || stdin.write_all(input).ok());
        child.wait_with_output().unwrap()
    });
    let stderr = String::from_utf8_lossy(&output.stderr).into();
    Outcome { code: output.status.code().unwrap_or(-1), stdout: output.stdout, stderr }
}

impl Outcome {
    #[track_caller]
    pub fn ok(self) -> Vec<u8> {
        assert_eq!(self.code, 0, "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.ok()).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.ok()).unwrap()
    }

    /// The command succeeded, and said all of `words` on standard error.
    #[track_caller]
    pub fn warned(self, words: &[&str]) {
        assert!(words.iter().all(|word| self.stderr.contains(word)), "{}", self.stderr);
        self.ok();
    }

    /// The command failed with this code, and with one line that has all of `words`.
    #[track_caller]
    pub fn failed(self, code: i32, words: &[&str]) {
        assert_eq!((self.code, self.stderr.lines().count()), (code, 1), "{}", self.stderr);
        assert!(words.iter().all(|word| self.stderr.contains(word)), "{}", self.stderr);
    }
}

/// A process in the background. Dropping it is SIGKILL.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn spawn(command: &mut Command, log: PathBuf) -> Self {
        let file = File::options().create(true).append(true).open(&log).unwrap();
        let child =
            command.stdin(Stdio::piped()).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Self { child: child.unwrap(), log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn stop_with(mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        wait_until("the process ends", || self.has_ended());
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(25)..].join("\n");
            eprintln!("--- {}\n{tail}", self.log.display());
        }
    }
}
