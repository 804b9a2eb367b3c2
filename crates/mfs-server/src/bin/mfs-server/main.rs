//! The `mfs-server` command.

mod summon;

use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use clap::{CommandFactory, Parser, Subcommand};
use jiff::{Span, SpanRelativeTo, Zoned};
use mfs_server::{Access, Error, Invitation, Member, Options, Server, Standing};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

/// Serves an ordinary directory to MFS clients.
#[derive(Parser)]
#[command(name = "mfs-server", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Where the server keeps its key and database [default: $XDG_STATE_HOME/mfs-server]
    #[arg(long, global = true, value_name = "DIR")]
    state: Option<PathBuf>,
    /// Instead, use the state that `mfs mount HOST:DIR` does for this directory
    #[arg(long = "for", global = true, value_name = "DIR", conflicts_with = "state")]
    served: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a directory until interrupted
    Serve {
        /// The directory
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// The UDP address to listen on [default: all addresses, port 7440]
        #[arg(long, value_name = "ADDR:PORT")]
        listen: Option<SocketAddr>,
        /// A file is shared when two clients use it within this time [default: 1h]
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        sharing_window: Option<Duration>,
        /// Serve Prometheus metrics over HTTP, at /metrics on this TCP address
        #[arg(long, value_name = "ADDR:PORT")]
        metrics: Option<SocketAddr>,
    },
    /// Print a ticket that lets one client in
    Invite {
        /// A name for the client
        name: String,
        /// Where the client finds the server [default: this host and the port being served]
        #[arg(long, value_name = "HOST:PORT")]
        address: Option<String>,
        /// Refuse the client's changes
        #[arg(long)]
        read_only: bool,
        /// How long the ticket can be used for, such as 10m or 7d [default: 1d]
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        expires: Option<Duration>,
    },
    /// List the clients and unused tickets
    Clients,
    /// Shut out a client or an unused ticket
    Revoke {
        /// The name that it was invited under
        name: String,
    },
    /// Print a script that completes this command in a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory
    #[command(hide = true)]
    Manual { directory: PathBuf },
    /// Answer `mfs mount HOST:DIR`
    #[command(hide = true)]
    Summon,
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error}\nhint: {}", error.hint());
            ExitCode::FAILURE
        }
    }
}

fn run(Arguments { command, state, served }: Arguments) -> Result<(), Error> {
    let state = || match served {
        Some(directory) => mfs_server::state_directory_for(&directory),
        None => state.map_or_else(mfs_server::default_state_directory, Ok),
    };
    match command {
        Command::Serve { directory, listen, sharing_window, metrics } => {
            let mut options = Options::new(directory, state()?);
            (options.listen, options.metrics) = (listen, metrics);
            options.sharing_window = sharing_window.unwrap_or(options.sharing_window);
            serve(options)
        }
        Command::Invite { name, address, read_only, expires } => {
            let mut invitation = Invitation::new(name);
            (invitation.address, invitation.read_only) = (address, read_only);
            invitation.valid_for = expires.unwrap_or(invitation.valid_for);
            print(&Access::open(state()?)?.invite(&invitation)?.to_string())
        }
        Command::Clients => print(&table(&Access::open(state()?)?.members()?)),
        Command::Revoke { name } => {
            Access::open(state()?)?.revoke(&name)?;
            print(&format!("Revoked {name}"))
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "mfs-server", &mut script);
            print(&String::from_utf8_lossy(&script))
        }
        Command::Manual { directory } => {
            clap_mangen::generate_to(Arguments::command(), directory).map_err(Error::Output)
        }
        Command::Summon => print(&summon::run()?.to_string()),
    }
}

fn serve(options: Options) -> Result<(), Error> {
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| "info".into()))
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .with_writer(io::stderr)
        .init();
    // More descriptors let more small files share one sync.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

    let stopped = |error: io::Error| Error::Stopped(error.to_string());
    let runtime = tokio::runtime::Runtime::new().map_err(stopped)?;
    let outcome = runtime.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt()).map_err(stopped)?;
        let mut terminate = signal(SignalKind::terminate()).map_err(stopped)?;
        let directory = options.directory.clone();
        let server = Server::open(options).await?;
        print(&format!("Serving {} on {}", directory.display(), server.local_addr()))?;
        _ = sd_notify::notify(false, &[NotifyState::Ready]);
        let stop = async {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            _ = sd_notify::notify(false, &[NotifyState::Stopping]);
        };
        server.run(stop).await
    });
    // A copy that is under way has no name yet, and its version is still staged.
    runtime.shutdown_background();
    outcome
}

fn print(text: &str) -> Result<(), Error> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Error::Output(error)),
        _ => Ok(()),
    }
}

fn table(members: &[Member]) -> String {
    if members.is_empty() {
        return "No clients yet. `mfs-server invite NAME` makes a ticket.".into();
    }
    let when = |time: SystemTime| {
        Zoned::try_from(time).map_or("?".into(), |time| time.strftime("%F %R").to_string())
    };
    let width = members.iter().map(|member| member.name.chars().count()).fold(4, usize::max);
    let mut table = format!("{:width$}  {:10}  STATUS", "NAME", "ACCESS");
    for Member { name, read_only, standing, .. } in members {
        let access = if *read_only { "read-only" } else { "read-write" };
        let status = match *standing {
            Standing::Enrolled { connected } => {
                format!("enrolled, last connected {}", when(connected))
            }
            Standing::Invited { expires } if expires > SystemTime::now() => {
                format!("invited, until {}", when(expires))
            }
            Standing::Invited { expires } => format!("ticket expired {}", when(expires)),
            _ => "revoked".into(),
        };
        table += &format!("\n{name:width$}  {access:10}  {status}");
    }
    table
}

fn duration(text: &str) -> Result<Duration, String> {
    let span =
        text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    let duration = span.ok().and_then(|duration| Duration::try_from(duration).ok());
    duration.ok_or_else(|| "write it like 90s, 10m, 12h or 7d".into())
}
