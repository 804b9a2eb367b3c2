//! Compares two directory trees: names, bytes, modes, links and nanosecond times.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

#[track_caller]
pub fn assert_same_tree(left: &Path, right: &Path) {
    let differences = differences(left, right);
    assert!(differences.is_empty(), "{left:?} and {right:?} differ:\n{}", differences.join("\n"));
}

pub fn differences(left: &Path, right: &Path) -> Vec<String> {
    let [left, right] = [left, right].map(|root| {
        let mut tree = BTreeMap::new();
        describe(root, Path::new(""), &mut tree)
            .map(|()| tree)
            .map_err(|it| format!("{root:?}: {it}"))
    });
    let (left, right) = match (left, right) {
        (Ok(left), Ok(right)) => (left, right),
        (Err(error), _) | (_, Err(error)) => return vec![error],
    };
    let paths: BTreeSet<&PathBuf> = left.keys().chain(right.keys()).collect();
    let differing = paths.into_iter().filter(|path| left.get(*path) != right.get(*path));
    differing
        .map(|path| format!("{path:?}: {:?} or {:?}", left.get(path), right.get(path)))
        .collect()
}

fn describe(root: &Path, name: &Path, tree: &mut BTreeMap<PathBuf, String>) -> io::Result<()> {
    let path = root.join(name);
    let stat = fs::symlink_metadata(&path)?;
    let content = if stat.is_dir() {
        for entry in fs::read_dir(&path)? {
            describe(root, &name.join(entry?.file_name()), tree)?;
        }
        String::new()
    } else if stat.is_symlink() {
        format!("to {:?}", fs::read_link(&path)?)
    } else {
        let hash = blake3::hash(&fs::read(&path)?).to_hex();
        format!("{} links, {} bytes, hash {:.8}", stat.nlink(), stat.size(), &*hash)
    };
    let (mode, seconds, nanoseconds) = (stat.mode(), stat.mtime(), stat.mtime_nsec());
    tree.insert(name.into(), format!("mode {mode:o}, time {seconds}.{nanoseconds:09}, {content}"));
    Ok(())
}
