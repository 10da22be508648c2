//! The `dbqs` command. [`arguments`] lists what it can do, and each module does one part of it.

mod admin;
mod arguments;
mod confirm;
mod connect;
mod dev;
mod doctor;
mod epochs;
mod exit;
mod fit;
mod founding;
mod gateway;
mod healthcheck;
mod init;
mod keys;
mod objects;
mod output;
mod passphrase;
mod register;
mod request;
mod signals;
mod slips;
mod status;
mod submit;
mod survey;

use std::{io::IsTerminal, process::ExitCode};

use anyhow::Result;
use clap::{CommandFactory, Parser};
use rustix::process::{Resource, Rlimit};
use tracing_subscriber::EnvFilter;

use self::arguments::{Arguments, Command, Global, LogFormat};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => return exit::usage(&error),
    };
    start_logging(&arguments);
    forbid_core_dumps();
    let runtime = match runtime(&arguments.command) {
        Ok(runtime) => runtime,
        Err(error) => return exit::failure(&error.into()),
    };
    let result = runtime.block_on(run(arguments.command, &arguments.global));
    // A name lookup or a read of standard input may still be blocking a thread.
    runtime.shutdown_background();
    result.map_or_else(|error| exit::failure(&error), |()| ExitCode::SUCCESS)
}

/// Every command holds a secret key, and a server's core dump would keep keys that it must forget.
fn forbid_core_dumps() {
    let none = Rlimit { current: Some(0), maximum: Some(0) };
    if let Err(error) = rustix::process::setrlimit(Resource::Core, none) {
        eprintln!("warning: cannot forbid core dumps: {error}");
    }
}

fn runtime(command: &Command) -> std::io::Result<tokio::runtime::Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    // A server has threads of its own for commits and compaction, and spare workers only contend.
    if let (Command::Node { .. }, Ok(cores)) = (command, std::thread::available_parallelism()) {
        builder.worker_threads(cores.get().div_ceil(2));
    }
    builder.enable_all().build()
}

fn start_logging(arguments: &Arguments) {
    let default = match arguments.command {
        Command::Node { .. } | Command::Register(_) => "warn,dbqs=info",
        _ => "error,dbqs=warn",
    };
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| default.into());
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    match arguments.global.log_format {
        LogFormat::Json => logger.json().init(),
        LogFormat::Text => {
            logger.with_target(false).with_ansi(std::io::stderr().is_terminal()).init()
        }
    }
}

async fn run(command: Command, global: &Global) -> Result<()> {
    match command {
        Command::Init(options) => init::command(options),
        Command::Dev(options) => dev::run(options, global).await,
        Command::Node { folder, until_stdin_closes } => {
            let stop = signals::stop_requested(until_stdin_closes)?;
            Ok(dbqs_node::shell::run(&folder, stop).await?)
        }
        Command::Objects(command) => {
            connect::with_client(global, async |client| objects::run(client, command).await).await
        }
        Command::S3(options) => gateway::run(options, global).await,
        Command::Admin(options) => admin::run(options, global).await,
        Command::Found(command) => founding::run(command).await,
        Command::Key(command) => keys::run(command, global).await,
        Command::Whoami { json } => {
            connect::with_client(global, async |client| keys::whoami(client, json).await).await
        }
        Command::Keygen { folder, passphrase } => init::keygen(&folder, passphrase),
        Command::Passphrase { folder, remove } => passphrase::command(&folder, remove),
        Command::Cosign { authority, file, yes } => {
            request::cosign(&authority, &file, yes, global).await
        }
        Command::Submit { file, force } => submit::command(&file, force, global).await,
        Command::Epochs { follow, json } => {
            connect::with_client(global, async |client| {
                epochs::show(client, global, follow, json).await
            })
            .await
        }
        Command::Doctor { json } => {
            connect::with_client(global, async |client| doctor::examine(client, global, json).await)
                .await
        }
        Command::Healthcheck { probe, address } => {
            healthcheck::run(probe, &String::from(address), global.timeout).await
        }
        Command::Register(command) => register::run(command, global).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "dbqs", &mut script);
            Ok(output::line(String::from_utf8_lossy(&script).trim_end())?)
        }
        Command::Status { json } => {
            connect::with_client(global, async |client| status::show(client, global, json).await)
                .await
        }
    }
}
