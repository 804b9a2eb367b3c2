//! MFS, from the binaries beside `mfs-bench`.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Result, ensure};

use super::{Server, Site};
use crate::lab::SERVER_ADDRESS;
use crate::process;

const PORT: u16 = 7440;

pub(super) struct MfsServer {
    state: PathBuf,
    mount_options: Vec<String>,
}

/// The `mfs` command, for a scenario to give arguments to.
pub(crate) fn command() -> Result<Command> {
    Ok(Command::new(binary("mfs")?))
}

pub(super) fn version() -> Result<String> {
    binary("mfs-server")?;
    process::run(command()?.arg("--version"))
}

pub(super) fn serve(site: &Site, mount_options: &[String]) -> Result<MfsServer> {
    let mut serve = site.namespace.command(binary("mfs-server")?);
    serve.arg("serve").arg(site.root).args(["--listen", &address(), "--state"]).arg(&site.state);
    site.start_server(&mut serve, &address())?;
    Ok(MfsServer { state: site.state.clone(), mount_options: mount_options.to_vec() })
}

impl Server for MfsServer {
    fn mount(&self, site: &Site) -> Result<()> {
        let mut mount = site.namespace.command(binary("mfs")?);
        mount.arg("mount");
        if fs::read_dir(&site.state)?.next().is_none() {
            let mut invite = Command::new(binary("mfs-server")?);
            invite.args(["invite", site.name, "--address", &address(), "--state"]).arg(&self.state);
            mount.arg(process::run(&mut invite)?);
        }
        mount.arg(site.root).arg("--state").arg(&site.state);
        site.start_mount(mount.arg("--foreground").args(&self.mount_options))
    }
}

fn address() -> String {
    format!("{SERVER_ADDRESS}:{PORT}")
}

fn binary(name: &str) -> Result<PathBuf> {
    let path = env::current_exe()?.with_file_name(name);
    ensure!(path.is_file(), "{path:?} is missing; run `cargo build --release --workspace`");
    Ok(path)
}
