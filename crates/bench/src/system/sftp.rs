//! The peers: sshfs and rclone, against an sshd of the lab's own with keys made for one cell.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use super::{Server, Site};
use crate::lab::SERVER_ADDRESS;
use crate::process;

/// What guides to sshfs advise for a slow link that may drop.
const SSHFS_OPTIONS: &str =
    "reconnect,ServerAliveInterval=15,ServerAliveCountMax=3,auto_cache,max_conns=4,compression=yes";
/// The only mode of rclone's in which ordinary programs work and reads are cached.
const RCLONE_OPTIONS: [&str; 2] = ["--vfs-cache-mode", "full"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Client {
    Sshfs,
    Rclone,
}

impl Client {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Sshfs => "sshfs",
            Self::Rclone => "rclone",
        }
    }
}

pub(super) struct Sshd {
    client: Client,
    served: PathBuf,
    /// Serves as both the host's and the user's.
    key: PathBuf,
    known_hosts: PathBuf,
}

pub(super) fn version(client: Client) -> Result<String> {
    installed("sshd")?;
    let name = client.name();
    let text = process::run(Command::new(installed(name)?).arg("--version"))?;
    let own_line = text.lines().find(|line| line.to_lowercase().starts_with(name));
    let number = own_line.and_then(|line| line.split_whitespace().last()).unwrap_or_default();
    Ok(format!("{name} {}", number.trim_start_matches('v')))
}

pub(super) fn serve(site: &Site, client: Client) -> Result<Sshd> {
    let key = site.state.join("key");
    process::run(
        Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(&key),
    )?;
    let public_key = key.with_extension("pub");
    let known_hosts = site.state.join("known_hosts");
    fs::write(&known_hosts, format!("{SERVER_ADDRESS} {}", fs::read_to_string(&public_key)?))?;
    // sshd insists on it. The cell's /run is its own.
    fs::create_dir_all("/run/sshd")?;

    let mut sshd = site.namespace.command(installed("sshd")?);
    sshd.args(["-D", "-e", "-f", "/dev/null", "-h"]).arg(&key);
    for option in [
        &format!("ListenAddress {SERVER_ADDRESS}"),
        &format!("AuthorizedKeysFile {public_key:?}"),
        // rclone runs a command for each hash. Root's own start-up files must not run with it:
        // they would be timed, and cut short when the cell ends.
        &format!("SetEnv \"HOME={}\"", site.state.display()),
        "PermitUserRC no",
        "AuthenticationMethods publickey",
        "StrictModes no",
        "Subsystem sftp internal-sftp",
    ] {
        sshd.args(["-o", option]);
    }
    site.start_server(&mut sshd, "listening")?;
    Ok(Sshd { client, served: site.root.to_owned(), key, known_hosts })
}

impl Server for Sshd {
    fn mount(&self, site: &Site) -> Result<()> {
        site.start_mount(&mut match self.client {
            Client::Sshfs => self.sshfs(site)?,
            Client::Rclone => self.rclone(site)?,
        })
    }
}

impl Sshd {
    fn sshfs(&self, site: &Site) -> Result<Command> {
        let config = site.state.join("ssh_config");
        let (key, known_hosts) = (&self.key, &self.known_hosts);
        fs::write(&config, format!("IdentityFile {key:?}\nUserKnownHostsFile {known_hosts:?}\n"))?;
        let mut sshfs = site.namespace.command(installed("sshfs")?);
        sshfs.arg(format!("root@{SERVER_ADDRESS}:{}", self.served.display())).arg(site.root);
        sshfs.args(["-f", "-o", SSHFS_OPTIONS, "-F"]).arg(config);
        Ok(sshfs)
    }

    fn rclone(&self, site: &Site) -> Result<Command> {
        let mut rclone = site.namespace.command(installed("rclone")?);
        rclone.arg("mount").arg(format!(":sftp:{}", self.served.display())).arg(site.root);
        rclone.args(["--sftp-host", &SERVER_ADDRESS.to_string(), "--sftp-user", "root"]);
        rclone.arg("--sftp-key-file").arg(&self.key);
        rclone.arg("--sftp-known-hosts-file").arg(&self.known_hosts);
        // rclone probes for these once and remembers them, so its users do not wait for that.
        rclone.args(["--sftp-shell-type", "unix"]);
        rclone.args(["--sftp-md5sum-command", "md5sum", "--sftp-sha1sum-command", "sha1sum"]);
        rclone.args(["--config", "/dev/null", "--cache-dir"]).arg(&site.state).args(RCLONE_OPTIONS);
        Ok(rclone)
    }
}

fn installed(program: &str) -> Result<PathBuf> {
    process::find(program).with_context(|| {
        format!("{program} is missing; run scripts/install-peers, or use `--system mfs`")
    })
}
