//! A small ext4 disk that can fill up, and lose power.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::{run, sh};

pub struct Disk {
    directory: PathBuf,
}

impl Disk {
    /// Puts an empty disk in the place of `directory`.
    pub fn at(directory: &Path, megabytes: u32) -> Self {
        let disk = Self { directory: directory.into() };
        disk.sh(&format!(
            "rm -rf $at; mkdir $at; mkfs.ext4 -q -m 0 -b 4096 $at.image {megabytes}M"
        ));
        disk.switch_on();
        disk.sh("rmdir $at/lost+found");
        disk
    }

    /// Keeps only what has reached the device. Whatever uses the disk must have been killed.
    pub fn cut_power(&self) {
        self.sh("cp --sparse=always $at.image $at.cut; umount $at; mv $at.cut $at.image");
        self.switch_on();
    }

    /// The file system is told to write nothing that it is not asked to.
    fn switch_on(&self) {
        self.sh("mount -o loop,commit=600,noauto_da_alloc,noinit_itable $at.image $at");
    }

    fn sh(&self, script: &str) {
        let name = self.directory.file_name().unwrap().display();
        sh(self.directory.parent().unwrap(), &format!("at={name}; {script}"));
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        run(Command::new("umount").arg("--lazy").arg(&self.directory));
    }
}
