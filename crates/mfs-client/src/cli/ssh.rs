//! Starts or finds a server with the person's own `ssh`, as mosh does.

use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use atp::{Fingerprint, Identity};
use mfs_proto::{Summoned, Summons};

use super::warn;
use crate::daemon::{Complain, Complaint, Origin, Source, attachments, parse_ticket};
use crate::disk::StateDirectory;
use crate::remote::Dialer;

/// All that the remote shell ever reads. A login that is not interactive often lacks these
/// directories in its path.
const REMOTE_COMMAND: &str = "sh -c 'PATH=\"$PATH:$HOME/.cargo/bin:$HOME/.local/bin\"; \
    command -v mfs-server > /dev/null || exit 127; exec mfs-server summon'";

/// What a shell and ssh exit with when they cannot do their part.
const NOT_FOUND: i32 = 127;
const SSH_FAILED: i32 = 255;

const MAX_OUTPUT_BYTES: u64 = 1 << 20;

/// A server that has not answered in this time may have gone.
const PROBE_TIME: Duration = Duration::from_millis(1500);

/// `[user@]host:dir`.
#[derive(Debug, PartialEq, Eq)]
pub struct Target {
    destination: String,
    directory: Vec<u8>,
}

impl Target {
    /// `None` if it has no colon, and so is something else.
    pub fn parse(text: &OsStr) -> Option<Result<Self, Complaint>> {
        let (text, mut is_bracketed) = (text.as_bytes(), false);
        let colon = text.iter().position(|byte| {
            is_bracketed = *byte == b'[' || is_bracketed && *byte != b']';
            *byte == b':' && !is_bracketed
        })?;
        let destination = String::from_utf8_lossy(&text[..colon]).replace(['[', ']'], "");
        // ssh's configuration can put these in a ProxyCommand, which a shell reads.
        let is_plain = |part: &str| {
            let is_allowed = |letter: char| letter.is_alphanumeric() || "-_.:%".contains(letter);
            !part.is_empty() && !part.starts_with('-') && part.chars().all(is_allowed)
        };
        Some(match destination.split('@').all(is_plain) {
            true => Ok(Self { destination, directory: text[colon + 1..].into() }),
            false => Err(Complaint::new(format_args!("{destination:?} is not [USER@]HOST"))
                .hint("give an unusual user name in ~/.ssh/config")),
        })
    }

    /// Whether it is what the state was made for.
    pub fn is(&self, origin: &Origin) -> bool {
        let path = |directory| Path::new(OsStr::from_bytes(directory));
        self.destination == origin.destination && path(&self.directory) == path(&origin.directory)
    }

    /// Has the directory served, and this machine invited.
    pub fn enrol(self) -> Result<Source, Complaint> {
        let Summoned { address, ticket } = self.summon(Some(client_name()))?;
        let server_key =
            *parse_ticket(ticket.as_deref().unwrap_or_default())?.server_key.as_bytes();
        let Self { destination, directory } = self;
        Ok(Source { ticket, origin: Some(Origin { destination, directory, address, server_key }) })
    }

    fn summon(&self, client: Option<String>) -> Result<Summoned, Complaint> {
        let Self { destination, directory } = self;
        let cannot_run = |error: io::Error| {
            Complaint::new(format_args!("cannot run ssh: {error}"))
                .hint("install openssh-client, or mount with a ticket")
        };
        let host = self.host().map_err(cannot_run)?;
        let summons = Summons { directory: directory.clone(), host, client };
        let (code, output) = self.run(&summons).map_err(cannot_run)?;
        let (problem, hint) = match code {
            Some(0) => {
                return output.parse().or_complain(format_args!("cannot understand {destination}"));
            }
            Some(NOT_FOUND) => (
                format!("mfs-server is not installed on {destination}"),
                "install it there, on the PATH or in ~/.cargo/bin or ~/.local/bin".into(),
            ),
            Some(SSH_FAILED) => (
                format!("ssh cannot log in to {destination}"),
                format!("see that `ssh {destination}` works"),
            ),
            _ => (format!("mfs-server failed on {destination}"), "its own words are above".into()),
        };
        Err(Complaint::new(problem).hint(hint))
    }

    /// The host's real name, since the destination may be an alias that only ssh knows.
    fn host(&self) -> io::Result<String> {
        let settings = Command::new("ssh").args(["-G", "--", &self.destination]).output()?.stdout;
        let settings = String::from_utf8_lossy(&settings);
        let given = self.destination.rsplit('@').next();
        let host = settings.lines().find_map(|line| line.strip_prefix("hostname ")).or(given);
        let host = host.unwrap_or_default();
        Ok(if host.contains(':') { format!("[{host}]") } else { host.into() })
    }

    /// Prompts and errors go straight to the terminal.
    fn run(&self, summons: &Summons) -> io::Result<(Option<i32>, String)> {
        let mut ssh = Command::new("ssh");
        for option in [
            "ConnectTimeout=10",
            "ServerAliveInterval=5",
            "ClearAllForwardings=yes",
            "RemoteCommand=none",
        ] {
            ssh.args(["-o", option]);
        }
        ssh.args(["-T", "--", &self.destination, REMOTE_COMMAND]);
        let mut ssh = ssh.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        // If this fails, the exit code says why.
        _ = ssh.stdin.take().map(|mut input| writeln!(input, "{summons}"));
        let mut output = Vec::new();
        ssh.stdout
            .take()
            .map(|it| it.take(MAX_OUTPUT_BYTES).read_to_end(&mut output))
            .transpose()?;
        Ok((ssh.wait()?.code(), String::from_utf8_lossy(&output).into()))
    }
}

/// Starts again those of a mount's servers that ssh started and that have gone. A failure is only
/// a warning, since a mount also works offline. Returns whether any was started.
pub fn revive_all(state: &StateDirectory) -> bool {
    let attached = attachments::list(state).unwrap_or_default();
    let attached = Vec::from_iter(attached.iter().flat_map(|it| StateDirectory::visit(&it.2)));
    let revive = |state| {
        revive(state).unwrap_or_else(|complaint| {
            warn(format_args!("warning: {}", complaint.message()));
            false
        })
    };
    [state].into_iter().chain(&attached).map(revive).filter(|is_revived| *is_revived).count() > 0
}

fn revive(state: &StateDirectory) -> Result<bool, Complaint> {
    let Ok(Some(origin)) = Origin::of(state) else { return Ok(false) };
    if answers(&origin).or_complain("cannot look for the server")? {
        return Ok(false);
    }
    let target =
        Target { destination: origin.destination.clone(), directory: origin.directory.clone() };
    Origin { address: target.summon(None)?.address, ..origin }.store(state).map(|()| true)
}

fn answers(origin: &Origin) -> io::Result<bool> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let answers = runtime.block_on(async {
        let key = Fingerprint::from_bytes(origin.server_key);
        let dialer = Dialer::new(&Identity::generate()?, origin.address.clone(), key, None, None)?;
        Ok::<_, atp::Error>(dialer.is_answered_within(PROBE_TIME).await)
    });
    // A name lookup on a dead network can block for a long time.
    runtime.shutdown_background();
    answers.map_err(io::Error::other)
}

/// It goes into the names of conflict copies, and must differ from every other client's.
fn client_name() -> String {
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let host = host.chars().take_while(|it| it.is_ascii_alphanumeric() || *it == '-').take(32);
    format!("{}-{:04x}", String::from_iter(host), rand::random::<u16>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_split_at_its_first_colon_outside_brackets_and_has_a_plain_host() {
        let parse = |text: &str| {
            let target = Target::parse(text.as_ref())?.ok();
            Some(target.map(|it| format!("{} {}", it.destination, it.directory.escape_ascii())))
        };
        assert_eq!(parse("me@box:a:b $(c)"), Some(Some("me@box a:b $(c)".into())));
        assert_eq!(parse("[::1]:"), Some(Some("::1 ".into())));
        assert_eq!(parse("plain"), None);
        for text in [":dir", "-oOption=x:dir", "me@-box:dir", "a b:dir", "$(a):dir", "@box:dir"] {
            assert_eq!(parse(text), Some(None), "{text}");
        }
    }
}
