//! Real QUIC over a simulated link, on tokio's paused clock.

mod links;
mod medium;
mod messages;
mod network;
mod rig;
