//! The MFS cache manager and its command, mfs.
