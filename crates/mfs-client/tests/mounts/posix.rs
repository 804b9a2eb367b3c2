//! What programs expect of any file system.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::io::Errno;

use crate::rig::{Rig, errno, eventually, noise, sh};

#[test]
fn a_script_of_everyday_commands_behaves_as_on_a_local_disk() {
    let script = r#"
        try() { "$@" 2>&1 || echo "failed: $*"; }
        mkdir -p a/b c; echo one > a/f; echo two >> a/f; cp a/f c/g; : > empty
        truncate -s 6 a/f; truncate -s 9 c/g; echo x | dd of=hole bs=1 seek=70000 status=none
        ln a/f hard; echo more >> hard; ln -s a/f soft; ln -s nowhere dangling; cat soft
        mv c/g a/b/g; echo new > next; mv next a/b/g; mv a moved; mkdir a; mv -T c a
        ln hard third; rm hard; chmod 600 third; chmod 1750 a; mv -n empty third || true
        try rmdir moved; try mkdir a; try mv -T a moved; try rm a; try rmdir third
        try ln a b; try cat missing; try mv moved moved/b/; try mkdir third/x
        touch -d '1969-12-31 23:59:58.123456789' third; touch -hd '2100-01-01 00:00:00.1' soft
        touch -ad '2020-02-02 02:02:02.000000002' empty
        stat -c '%y' third soft; stat -c '%x' empty
        find . -mindepth 1 \( -type d -printf '%p %m %n\n' -o -printf '%p %y %m %n %s %l\n' \) | sort
        find . -type f | sort | xargs cksum"#;
    let rig = Rig::new();
    let laptop = rig.mount("laptop");
    // Not every file system counts a directory's links, but tmpfs does.
    let local = tempfile::tempdir_in("/dev/shm").unwrap();
    assert_eq!(laptop.sh(script), sh(local.path(), script));
    laptop.assert_delivered();
    assert_eq!(rig.sh("stat -c %i third"), rig.sh("stat -c %i moved/f"));
    rig.mount("colleague").assert_catches_up();
}

#[test]
fn any_name_crosses_unchanged_in_both_directions() {
    let names: [&[u8]; 8] = [
        &[b'n'; 255],
        b"not \xff\xfe utf-8",
        b"new\nline",
        b"Case",
        b"case",
        "caf\u{e9}".as_bytes(),
        "cafe\u{301}".as_bytes(),
        b"-'; DROP TABLE entry; --",
    ];
    let rig = Rig::serving("mkdir up down");
    let laptop = rig.mount("laptop");
    laptop.sh("ls up down");
    for name in names.map(OsStr::from_bytes) {
        fs::write(laptop.path("up").join(name), name.as_bytes()).unwrap();
        fs::write(rig.served.join("down").join(name), name.as_bytes()).unwrap();
    }
    laptop.sync();
    laptop.assert_catches_up();
    let fresh = rig.mount("fresh");
    for directory in [rig.served.join("up"), laptop.path("down"), fresh.path("down")] {
        assert_eq!(fs::read_dir(&directory).unwrap().count(), names.len());
        for name in names {
            assert_eq!(fs::read(directory.join(OsStr::from_bytes(name))).unwrap(), name);
        }
    }
    assert_eq!(errno(fs::write(laptop.path("n".repeat(256)), "")), Errno::NAMETOOLONG);
}

#[test]
fn an_open_file_outlives_its_name_even_if_it_was_never_fetched() {
    let rig = Rig::new();
    let old = noise(1, 3 << 20);
    fs::write(rig.served.join("removed"), &old).unwrap();
    fs::write(rig.served.join("replaced"), &old).unwrap();
    let laptop = rig.mount("laptop");
    let files = ["removed", "replaced"].map(|name| File::open(laptop.path(name)).unwrap());
    let mut scratch = File::create_new(laptop.path("scratch")).unwrap();
    laptop.sh("rm removed scratch; echo new > next; mv next replaced");
    scratch.write_all(b"private").unwrap();
    laptop.assert_delivered();

    for mut file in files {
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).unwrap();
        assert!(bytes == old);
        assert_eq!(file.metadata().unwrap().nlink(), 0);
    }
    let mut bytes = [0; 7];
    scratch.read_exact_at(&mut bytes, 0).unwrap();
    assert_eq!(&bytes, b"private");
    drop(scratch);
    laptop.assert_delivered();
    assert_eq!(rig.sh("ls"), "replaced\n");
    eventually(|| laptop.count("/cache/bytes") < 100_000, true);
}

#[test]
fn writes_through_a_mapping_are_saved_even_after_close() {
    let rig = Rig::serving("printf 'hello world' > mapped");
    let source = r#"
        #include <fcntl.h>
        #include <string.h>
        #include <sys/mman.h>
        #include <unistd.h>
        int main(void) {
            int file = open("mapped", O_RDWR);
            char *bytes = mmap(0, 11, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
            close(file);
            memcpy(bytes, bytes + 6, 5);
        }"#;
    fs::write(rig.path("map.c"), source).unwrap();
    let laptop = rig.mount("laptop");
    laptop.sh("cc -o ../map ../map.c; ../map");
    eventually(|| rig.sh("cat mapped"), "world world");
}

#[test]
fn random_writes_truncations_and_saves_match_a_model() {
    let rig = Rig::new();
    let mut model = noise(0, 300_000);
    fs::write(rig.served.join("file"), &model).unwrap();
    let mut laptop = rig.mount("laptop");
    let mut random = StdRng::seed_from_u64(7);
    for round in 0..3 {
        let file = File::options().write(true).open(laptop.path("file")).unwrap();
        for step in 0..150 {
            let offset = random.random_range(0..400_000);
            if random.random_ratio(1, 15) {
                file.set_len(offset as u64).unwrap();
                model.resize(offset, 0);
            } else {
                let bytes = noise(round * 1000 + step, random.random_range(1..9000));
                file.write_all_at(&bytes, offset as u64).unwrap();
                model.resize(model.len().max(offset + bytes.len()), 0);
                model[offset..][..bytes.len()].copy_from_slice(&bytes);
            }
            if random.random_ratio(1, 4) {
                file.sync_all().unwrap();
            }
        }
        drop(file);
        // Mounting again empties the kernel's cache, so the bytes come from ours.
        laptop.unmount();
        laptop.mount(&[]);
        assert!(fs::read(laptop.path("file")).unwrap() == model, "round {round}");
        laptop.assert_delivered();
    }
}

#[test]
fn a_large_directory_lists_whole_and_can_be_emptied_while_it_is_read() {
    let rig = Rig::serving("mkdir many; cd many; seq -f 'file-%g' 1500 | xargs touch");
    let laptop = rig.mount("laptop");
    let mut count = 0;
    for entry in fs::read_dir(laptop.path("many")).unwrap() {
        fs::remove_file(entry.unwrap().path()).unwrap();
        count += 1;
    }
    assert_eq!(count, 1500);
    fs::remove_dir(laptop.path("many")).unwrap();
    laptop.assert_delivered();
}

#[test]
fn df_shows_the_servers_disk() {
    let rig = Rig::new();
    let laptop = rig.mount("laptop");
    let [mount, disk] = [&laptop.mount, &rig.served].map(|it| rustix::fs::statvfs(it).unwrap());
    let total = disk.f_blocks * disk.f_frsize;
    assert_eq!(mount.f_blocks * mount.f_frsize, total / 4096 * 4096);
    // Other programs use the same disk meanwhile.
    assert!(
        (mount.f_bavail * mount.f_frsize).abs_diff(disk.f_bavail * disk.f_frsize) < total / 100
    );
}

#[test]
fn a_sparse_file_costs_neither_the_link_nor_the_servers_disk() {
    let rig = Rig::new();
    let laptop = rig.mount("laptop");
    laptop.sh("echo start > sparse; truncate -s 300M sparse; echo end >> sparse");
    laptop.sync();
    assert_eq!(rig.sh("head -c 6 sparse; tail -c 4 sparse"), "start\nend\n");
    assert!(laptop.link.bytes_up() < 8 << 20);
    assert!(fs::metadata(rig.served.join("sparse")).unwrap().blocks() * 512 < 8 << 20);
}
