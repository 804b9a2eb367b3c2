//! In what order a program goes through a directory.

use mfs_proto::{FileId, Name};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// As a shell's `*`, `ls` and git.
    Name,
    /// As `readdir` gives them, and so `find`, `tar` and `grep -r`.
    Listing,
    /// Shorter names first, which puts 9 before 10.
    Number,
    Backwards,
}

impl Order {
    /// The order that best explains the last two accesses, and the files in it. `entries` are in
    /// the order of the listing.
    pub fn guess(entries: &[(&Name, FileId)], recent: &[FileId]) -> (Self, Vec<FileId>) {
        let orders = [Self::Name, Self::Listing, Self::Number, Self::Backwards];
        let sorted = orders.map(|order| (order, order.sort(entries)));
        let best = sorted.into_iter().min_by_key(|(_, files)| stride(files, recent));
        best.unwrap_or((Self::Name, Vec::new()))
    }

    pub fn sort(self, entries: &[(&Name, FileId)]) -> Vec<FileId> {
        let mut entries = entries.to_vec();
        match self {
            Self::Name => entries.sort_unstable(),
            Self::Listing => {}
            Self::Number => entries.sort_unstable_by_key(|(it, _)| (it.as_bytes().len(), *it)),
            Self::Backwards => entries.sort_unstable_by(|a, b| b.cmp(a)),
        }
        entries.into_iter().map(|(_, id)| id).collect()
    }
}

/// How far forward the latest access went, from the one before or else from the start.
pub fn stride<T: PartialEq>(items: &[T], recent: &[T]) -> usize {
    let mut visited = recent.iter().filter_map(|it| items.iter().position(|item| item == it));
    let Some(latest) = visited.next() else { return items.len() };
    visited
        .find(|before| *before != latest)
        .map_or(latest, |before| (latest + items.len() - before) % items.len())
}

/// What follows `current`, and then what precedes it.
pub fn after<T: PartialEq>(mut items: Vec<T>, current: &T) -> Vec<T> {
    if let Some(position) = items.iter().position(|item| item == current) {
        items.rotate_left(position + 1);
        items.pop();
    }
    items
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_is_told_from_the_first_access_or_the_last_two() {
        let numbers = [7, 20, 1, 30, 9, 10, 2];
        let names = numbers.map(|number| Name::new(number.to_string()).unwrap());
        let entries = Vec::from_iter(names.iter().zip(numbers.map(FileId)));
        let ahead = |recent: &[u64]| {
            let recent = Vec::from_iter(recent.iter().copied().map(FileId));
            let (order, files) = Order::guess(&entries, &recent);
            (order, after(files, &recent[0])[0].0)
        };
        assert_eq!(ahead(&[1]), (Order::Name, 10));
        assert_eq!(ahead(&[7]), (Order::Listing, 20));
        assert_eq!(ahead(&[9]), (Order::Backwards, 7));
        assert_eq!(ahead(&[7, 99, 2]), (Order::Listing, 20));
        assert_eq!(ahead(&[20, 10]), (Order::Number, 30));
    }
}
