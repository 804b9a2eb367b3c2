//! The Detail column: `Key: value` pairs joined by commas, whose values hold commas too.

use crate::event::MAX_OFFSET;

/// What some locale puts between thousands.
const GROUP_SEPARATORS: &str = ",. '\u{a0}\u{202f}\u{2009}\u{2019}\u{66c}";

pub(super) struct Detail<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Detail<'a> {
    /// No value holds a colon and a space, so each of those ends a key, and the comma before that
    /// key ends a value.
    pub(super) fn parse(text: &'a str) -> Self {
        let mut pairs = Vec::new();
        let Some((mut key, mut rest)) = text.split_once(": ") else { return Self(pairs) };
        while let Some((before, after)) = rest.split_once(": ") {
            let (value, next) = before.rsplit_once(", ").unwrap_or(("", before));
            pairs.push((key, value));
            (key, rest) = (next, after);
        }
        pairs.push((key, rest));
        Self(pairs)
    }

    pub(super) fn get(&self, key: &str) -> Option<&'a str> {
        self.0.iter().find(|(it, _)| it.eq_ignore_ascii_case(key)).map(|&(_, value)| value)
    }

    pub(super) fn require(&self, key: &str) -> Result<&'a str, String> {
        self.get(key).ok_or_else(|| format!("its Detail has no {key}"))
    }

    /// Whether a value, which may be a list, has this item.
    pub(super) fn has(&self, key: &str, item: &str) -> bool {
        let mut items = self.get(key).unwrap_or_default().split([',', '|']);
        items.any(|it| it.trim().eq_ignore_ascii_case(item))
    }

    /// An offset or a size. They are whole, so any separator is between thousands.
    pub(super) fn size(&self, key: &str) -> Result<u64, String> {
        let value = self.require(key)?;
        let size = whole_number(value).filter(|&size| size <= MAX_OFFSET);
        size.ok_or_else(|| format!("{key} is {value:?}, which is not a number of bytes"))
    }

    /// An end of a lock, which can be so large that it is printed as negative.
    pub(super) fn lock_bound(&self, key: &str) -> Result<u64, String> {
        match self.require(key)? {
            value if value.starts_with('-') => Ok(u64::MAX),
            value => whole_number(value).map_or_else(|| self.size(key), Ok),
        }
    }

    /// The names in a directory listing, whose keys are numbers.
    pub(super) fn listed(&self) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(|(key, _)| key.parse::<u32>().is_ok()).map(|&(_, name)| name)
    }
}

fn whole_number(text: &str) -> Option<u64> {
    let groups: Vec<_> = text.split(|it| GROUP_SEPARATORS.contains(it)).collect();
    // Indian groups have two digits, but every locale's last has three. `1.5` is no size.
    let is_grouped = groups.len() == 1 || groups.last().is_some_and(|last| last.len() == 3);
    is_grouped.then(|| groups.concat().parse().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_may_hold_commas() {
        let detail =
            Detail::parse(r"Options: , Flags: A, B, FileName: C:\one, two.txt, Length: 1,024");
        assert_eq!(detail.get("Options"), Some(""));
        assert!(detail.has("Flags", "B") && !detail.has("Flags", "FileName"));
        assert_eq!(detail.get("FileName"), Some(r"C:\one, two.txt"));
        assert_eq!(detail.size("Length"), Ok(1024));
    }

    #[test]
    fn thousands_have_any_separator() {
        for text in ["1234567", "1,234,567", "1.234.567", "1\u{a0}234\u{a0}567", "12,34,567"] {
            assert_eq!(whole_number(text), Some(1_234_567), "{text}");
        }
        for text in ["", "1.5", "4 KB", "-1", "1/1/1601 12:00:00 AM"] {
            assert_eq!(whole_number(text), None, "{text}");
        }
    }
}
