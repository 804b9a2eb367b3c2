//! Runs a call for the kernel, and answers it.

use std::sync::Arc;
use std::task::{Context, Waker};

use fuser::{
    INodeNo, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyLock, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request,
};
use rustix::io::Errno;
use tokio::runtime::Handle;
use tracing::Instrument;

use super::retries::Retries;
use crate::error::{Error, Result};

pub struct Runner {
    runtime: Handle,
    pub retries: Arc<Retries>,
}

impl Runner {
    pub fn current() -> Self {
        Self { runtime: Handle::current(), retries: Arc::default() }
    }

    /// Runs a call here if it can finish at once, and else leaves it to the runtime, so that the
    /// FUSE thread never waits for the network.
    pub fn serve<R: Reply, T>(
        &self,
        request: &Request,
        name: &'static str,
        inode: INodeNo,
        reply: R,
        call: impl Future<Output = Result<T>> + Send + 'static,
        answer: impl FnOnce(R, T) + Send + 'static,
    ) {
        let (thread, retries) = (request.pid(), self.retries.clone());
        let served = async move {
            match call.await {
                Ok(output) => answer(reply, output),
                Err(error) => {
                    match error {
                        Error::Posix(_) | Error::Name(_) | Error::Extended(_) | Error::Gone => {
                            tracing::debug!(%error)
                        }
                        _ => tracing::warn!(call = name, inode = inode.0, %error),
                    }
                    if error.errno() == Errno::STALE {
                        retries.expect(thread);
                    }
                    reply.fail(fuser::Errno::from_i32(error.errno().raw_os_error()));
                }
            }
        };
        let mut served =
            Box::pin(served.instrument(tracing::debug_span!("fuse", name, inode = inode.0)));
        let _runtime = self.runtime.enter();
        if served.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.runtime.spawn(served);
        }
    }
}

/// What all of fuser's replies can do, though no trait of its own says so.
pub trait Reply: Send + 'static {
    fn fail(self, errno: fuser::Errno);
}

macro_rules! replies {
    ($($reply:ty),*) => {$(
        impl Reply for $reply {
            fn fail(self, errno: fuser::Errno) {
                self.error(errno);
            }
        }
    )*};
}

replies!(ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty);
replies!(ReplyEntry, ReplyLock, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr);
