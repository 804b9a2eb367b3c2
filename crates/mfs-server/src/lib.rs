//! Serves an ordinary directory to MFS clients.
