//! The experiments of Atkin and Birman's paper. `docs/paper.md` says what had to be chosen here.

pub(super) mod adaptation;
pub(super) mod collaboration;
pub(super) mod prefetch;
pub(super) mod priorities;
mod workload;

/// The paper gives no delay, and its times imply that both directions shared the rate.
pub(crate) const RATES: [&str; 5] = [
    "cafe-shared,rate=64KB",
    "cafe-shared,rate=128KB",
    "cafe-shared,rate=256KB",
    "cafe-shared,rate=512KB",
    "cafe-shared",
];

/// The configurations of MFS that the paper compares.
pub(crate) mod configuration {
    use crate::system::MFS;

    pub(crate) const SYNC_UNIFORM: &str = "mfs,writeback=sync,priorities=off";
    pub(crate) const SYNC: &str = "mfs,writeback=sync";
    pub(crate) const ASYNC_UNIFORM: &str = "mfs,priorities=off";
    const LOGGED_UNIFORM: &str = "mfs,writeback=logged,priorities=off";
    const LOGGED: &str = "mfs,writeback=logged";

    /// The columns of Table 2.
    pub(crate) const POLICIES: [&str; 6] =
        [SYNC_UNIFORM, SYNC, LOGGED_UNIFORM, LOGGED, ASYNC_UNIFORM, MFS];

    /// The writers of section 5.2, besides MFS's own, that send invalidations.
    pub(crate) const INVALIDATING: [&str; 3] = [
        "mfs,store-priorities=uniform",
        "mfs,invalidations=sync",
        "mfs,invalidations=sync,store-priorities=uniform",
    ];

    pub(crate) const WRITERS: [&str; 7] = [
        MFS,
        INVALIDATING[0],
        INVALIDATING[1],
        INVALIDATING[2],
        "mfs,invalidations=none",
        "mfs,invalidations=none,store-priorities=uniform",
        SYNC,
    ];
}
