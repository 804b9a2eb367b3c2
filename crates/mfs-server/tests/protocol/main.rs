//! The server as a client sees it: a real process, real QUIC, real SQLite and real directories.

#![cfg(test)]

mod access;
mod commands;
mod conflicts;
mod direct_edits;
mod floods;
mod full_disks;
mod guards;
mod random;
mod rig;
mod snapshots;
mod transfers;
mod writeback;
