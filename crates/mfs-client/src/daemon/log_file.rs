//! The daemon's log: to the terminal in the foreground, else to a file of bounded size.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Mutex;

use tracing_subscriber::EnvFilter;

/// At this size the file becomes `NAME.old`, in place of the one before.
const MAX_LOG_BYTES: u64 = 4 << 20;

pub fn to_terminal() {
    let is_coloured = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let subscriber = tracing_subscriber::fmt().with_env_filter(filter());
    subscriber.with_writer(io::stderr).with_ansi(is_coloured).init();
}

pub fn to_file(path: PathBuf) {
    let writer = Mutex::new(LogFile { path, file: None, length: 0 });
    tracing_subscriber::fmt().with_env_filter(filter()).with_writer(writer).with_ansi(false).init();
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
}

fn filter() -> EnvFilter {
    EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("error,mfs=info"))
}

struct LogFile {
    path: PathBuf,
    file: Option<File>,
    length: u64,
}

impl Write for LogFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.length >= MAX_LOG_BYTES && self.file.take().is_some() {
            fs::rename(&self.path, self.path.with_extension("log.old"))?;
        }
        let file = match &mut self.file {
            Some(file) => file,
            closed => {
                let file = File::options().create(true).append(true).open(&self.path)?;
                self.length = file.metadata()?.len();
                closed.insert(file)
            }
        };
        self.length += bytes.len() as u64;
        file.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
