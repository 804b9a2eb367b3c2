//! The served directory's disk fills up, or the state directory's.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use mfs_proto::{Failure, Receipt, Response};
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};

use crate::rig::{Rig, is_root};

/// A disk of 4 MB.
struct SmallDisk(PathBuf);

impl SmallDisk {
    fn at(path: &Path) -> Self {
        fs::create_dir_all(path).unwrap();
        mount("small", path, "tmpfs", MountFlags::empty(), c"size=4m").unwrap();
        Self(path.into())
    }

    fn fill(&self) {
        let mut filler = fs::File::create(self.0.join("filler")).unwrap();
        assert!(filler.write_all(&vec![b'x'; 4 << 20]).is_err());
    }

    fn make_room(&self) {
        fs::write(self.0.join("filler"), "").unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        unmount(&self.0, UnmountFlags::DETACH).unwrap();
    }
}

#[tokio::test]
async fn a_version_that_does_not_fit_stays_owed_and_other_work_goes_on() {
    if !is_root("mount a small disk") {
        return;
    }
    let rig = Rig::with(&[]);
    let disk = SmallDisk::at(&rig.path("small"));
    rig.write("small/doc", "old");
    disk.fill();
    let mut amber = rig.laptop("amber").await;
    amber.write("small/doc", "new");
    amber.write("elsewhere", "new");
    amber.announce().await;
    assert_eq!(
        amber.store(amber.parts()).await,
        [Receipt::Failed(Failure::NoSpace), Receipt::Settled]
    );
    disk.make_room();
    assert_eq!(rig.files(), "elsewhere=new small/doc=old small/filler=");
    amber.sync().await;
    assert_eq!(rig.files(), "elsewhere=new small/doc=new small/filler=");
}

#[tokio::test]
async fn a_batch_that_cannot_be_recorded_changes_nothing_and_can_be_sent_again() {
    if !is_root("mount a small disk") {
        return;
    }
    let mut rig = Rig::stopped(&[("old", "1")]);
    let disk = SmallDisk::at(&rig.state());
    rig.start();
    let mut amber = rig.laptop("amber").await;
    disk.fill();
    amber.rename("old", "new");
    amber.write("doc", "2");
    assert_eq!(amber.call(&amber.batches(8)[0]).await, Response::Failed(Failure::NoSpace));
    assert_eq!(rig.files(), "old=1");
    disk.make_room();
    amber.sync().await;
    assert_eq!((rig.files(), amber.notices()), ("doc=2 new=1".into(), String::new()));
    // The rig takes any other error in the log for a failure.
    fs::remove_file(rig.home.path().join("log")).unwrap();
}
