//! What this machine is, and whether it can run the lab.

use std::fs::{self, File};

use anyhow::{Context, Result, ensure};
use rustix::thread::{CapabilitySet, capabilities};

use crate::lab::{Lab, has_netem};
use crate::process;

/// Each program that the lab runs, and Debian's package for it.
const PROGRAMS: [(&str, &str); 4] =
    [("ip", "iproute2"), ("tc", "iproute2"), ("nsenter", "util-linux"), ("unshare", "util-linux")];

/// Fails, with the cure, if a privilege, device or program is missing.
pub(crate) fn check_lab() -> Result<()> {
    let held = capabilities(None)?.effective;
    let needed =
        [(CapabilitySet::SYS_ADMIN, "CAP_SYS_ADMIN"), (CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN")];
    let lacking: Vec<_> =
        needed.iter().filter(|(set, _)| !held.contains(*set)).map(|(_, name)| *name).collect();
    ensure!(
        lacking.is_empty(),
        "the lab makes namespaces and shapes links, but lacks {}; run it with sudo",
        lacking.join(" and ")
    );
    for (program, package) in PROGRAMS {
        process::find(program)
            .with_context(|| format!("{program} is missing; install {package}"))?;
    }
    File::open("/dev/net/tun").context("cannot open /dev/net/tun; try `modprobe tun`")?;
    Ok(())
}

/// One line on all that a figure depends on besides the code.
pub(crate) fn describe() -> Result<String> {
    let lab = Lab::new()?;
    let tcp = lab
        .server
        .enter(|| Ok(fs::read_to_string("/proc/sys/net/ipv4/tcp_congestion_control")?))?;
    let processors = fs::read_to_string("/proc/cpuinfo")?;
    let model = processors
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
        .map_or(std::env::consts::ARCH, |(_, model)| model);
    let memory = rustix::system::sysinfo();
    let gigabytes = memory.totalram as f64 * f64::from(memory.mem_unit) / f64::from(1 << 30);
    let kernel = rustix::system::uname().release().to_string_lossy().into_owned();
    Ok(format!(
        "{} cores of {model}, {gigabytes:.0} GB of memory, Linux {}, TCP with {}, delay by {}{}",
        std::thread::available_parallelism()?,
        kernel.split('-').next().unwrap_or_default(),
        tcp.trim(),
        if has_netem()? { "netem" } else { "the tun delay line" },
        if cfg!(debug_assertions) { ", DEBUG BUILD" } else { "" },
    ))
}

/// A reading of the kernel's processor clocks.
pub(crate) struct ProcessorTime {
    idle_ticks: u64,
    all_ticks: u64,
}

impl ProcessorTime {
    pub(crate) fn now() -> Result<Self> {
        let table = fs::read_to_string("/proc/stat")?;
        let ticks: Vec<u64> =
            table.split_whitespace().skip(1).map_while(|word| word.parse().ok()).collect();
        // User, nice, system, idle, waiting for a disk, two for interrupts, and taken by a host.
        let ticks: &[u64; 8] = ticks.first_chunk().context("/proc/stat has too few columns")?;
        Ok(Self { idle_ticks: ticks[3] + ticks[4], all_ticks: ticks.iter().sum() })
    }

    pub(crate) fn busy_share_since(&self, earlier: &Self) -> f64 {
        let idle = self.idle_ticks.saturating_sub(earlier.idle_ticks);
        1.0 - idle as f64 / self.all_ticks.saturating_sub(earlier.all_ticks).max(1) as f64
    }
}
