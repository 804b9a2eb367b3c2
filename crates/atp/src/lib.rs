//! Prioritised, paced messages and RPC over QUIC.
