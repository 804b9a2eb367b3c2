//! `mfs-server summon`, which a client runs through ssh: starts a server for a directory unless one
//! is running, and invites the client.

use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::io::{self, BufRead, BufReader, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use mfs_proto::{DEFAULT_PORT, Summoned, Summons};
use mfs_server::{Access, Error, Invitation, state_directory_for};

/// Each directory has a server of its own, on the first of so many ports that is free.
const PORTS: u16 = 60;

const MAX_SUMMONS_BYTES: u64 = 64 << 10;

/// The ticket is used at once.
const TICKET_LIFETIME: Duration = Duration::from_secs(600);

pub(crate) fn run() -> Result<Summoned, Error> {
    let mut line = String::new();
    let read = io::stdin().lock().take(MAX_SUMMONS_BYTES).read_line(&mut line);
    let summons =
        read.map_err(|it| it.to_string()).and_then(|_| line.parse().map_err(|it| format!("{it}")));
    let Summons { directory, host, client } = summons.map_err(Error::BadSummons)?;
    // ssh has started us in the home directory.
    let directory = Path::new(OsStr::from_bytes(&directory));
    let directory = Path::new(".").join(directory.strip_prefix("~").unwrap_or(directory));
    let state = state_directory_for(&directory)?;
    start_unless_running(&directory, &state).map_err(|it| Error::NotStarted(it.to_string()))?;

    let mut access = Access::open(&state)?;
    let address = format!("{host}:{}", access.address()?.map_or(DEFAULT_PORT, |it| it.port()));
    let invite = |name| {
        let mut invitation = Invitation::new(name);
        (invitation.address, invitation.valid_for) = (Some(address.clone()), TICKET_LIFETIME);
        access.invite(&invitation).map(|ticket| ticket.to_string())
    };
    Ok(Summoned { ticket: client.map(invite).transpose()?, address })
}

fn start_unless_running(directory: &Path, state: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(state)?;
    // Two laptops may come at once.
    let turn = File::create(state.join("summon.lock"))?;
    turn.lock()?;
    if File::open(state)?.try_lock().is_err() {
        return Ok(());
    }
    let last = Access::open(state).and_then(|mut access| access.address()).ok().flatten();
    let log = state.join("server.log");
    let mut command = Command::new(std::env::current_exe()?);
    command.arg("serve").arg(directory.canonicalize()?).arg("--state").arg(state);
    command.arg("--listen").arg(free_address(last)?.to_string());
    command.env("RUST_LOG", "warn").current_dir("/").process_group(0);
    let command = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(File::create(&log)?);
    // It prints one line, when it is ready.
    match command.spawn()?.stdout.and_then(|output| BufReader::new(output).lines().next()) {
        Some(_) => Ok(()),
        None => {
            let said = std::fs::read_to_string(log)?;
            Err(io::Error::other(said.trim().trim_start_matches("error: ").replace('\n', "; ")))
        }
    }
}

/// Clients that are still mounted look for it where it was.
fn free_address(last: Option<SocketAddr>) -> io::Result<SocketAddr> {
    let has_ipv6 = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok();
    let any: IpAddr =
        if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    let usual = (DEFAULT_PORT..DEFAULT_PORT + PORTS).map(|port| SocketAddr::new(any, port));
    let free = last.into_iter().chain(usual).find(|address| UdpSocket::bind(address).is_ok());
    free.ok_or_else(|| io::Error::other(format!("{PORTS} ports from {DEFAULT_PORT} on are in use")))
}
