//! The protocol between MFS clients and servers.
