//! A fetch under way. It goes on even if all who wait for it give up.

use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use mfs_proto::{Request, Response, priority};
use tokio::time::sleep;

use super::{Link, Urgency};
use crate::error::{Error, Result};

/// A prefetch that has not been answered in this time is given up, unless someone now waits for it.
const STALL_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct Flight {
    pub urgency: Urgency,
    /// It was started ahead of need, and may end without having brought anything.
    pub is_ahead: bool,
    pub outcome: Shared<BoxFuture<'static, Result<()>>>,
}

impl Flight {
    pub fn launch(
        urgency: Urgency,
        is_ahead: bool,
        fetch: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Self {
        let task = tokio::spawn(fetch);
        let outcome = async move { task.await.map_err(std::io::Error::other)? }.boxed().shared();
        Self { urgency, is_ahead, outcome }
    }
}

pub async fn call_unless_stalled(
    link: &Link,
    urgency: &Urgency,
    request: &Request,
) -> Result<Response> {
    let is_stalled = sleep(STALL_TIME).map(|()| urgency.get() == priority::PREFETCH);
    tokio::select! {
        response = link.call(urgency.clone(), request) => response,
        true = is_stalled => Err(Error::Silent),
    }
}
