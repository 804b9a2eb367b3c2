//! Maps Windows's paths to names beneath the directory of a replay.

use super::notes::Skip;
use crate::path::{MAX_NAME_BYTES, MAX_PATH_BYTES};

/// What NTFS and Windows keep for themselves at the top of a volume.
const METADATA: &str = "$MFT $MFTMIRR $LOGFILE $VOLUME $ATTRDEF $BITMAP $BOOT $BADCLUS $SECURE \
    $UPCASE $EXTEND $DIRECTORY $CONVERTTONONRESIDENT $MAPATTRIBUTEVALUE $NONCACHEDIO \
    $PREPARETOSHRINKFILESIZE $REPLACEATTRIBUTE2 $CHANGEATTRIBUTEVALUE \
    PAGEFILE.SYS SWAPFILE.SYS HIBERFIL.SYS";

/// One or more plain names. The first is a volume, such as `C`, or is `UNC`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct WindowsPath {
    pub parents: Vec<String>,
    pub name: String,
}

impl WindowsPath {
    pub(super) fn parse(text: &str) -> Result<Self, Skip> {
        let text = text.replace('/', "\\");
        let (mut names, rest) = split_volume(&text)?;
        let top = names.len();
        for name in strip_suffix(rest, "::$DATA").unwrap_or(rest).split('\\') {
            match name {
                "" | "." => {}
                // As on Windows, the top of a volume is its own parent.
                ".." => names.truncate(top.max(names.len() - 1)),
                _ => names.push(name.to_owned()),
            }
        }
        if let Some(first) = names.get(top)
            && METADATA.split(' ').any(|name| name.eq_ignore_ascii_case(first))
        {
            return Err(Skip::Metadata);
        }
        let mut parents =
            names.iter().map(|name| linux_name(name)).collect::<Result<Vec<_>, _>>()?;
        if parents.iter().map(|name| name.len() + 1).sum::<usize>() > MAX_PATH_BYTES {
            return Err(Skip::BadPath);
        }
        let name = parents.pop().ok_or(Skip::BadPath)?;
        Ok(Self { parents, name })
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.parents.iter().chain([&self.name]).map(String::as_str)
    }

    /// Whether this is `other`, or inside it.
    pub(super) fn is_within(&self, other: &Self) -> bool {
        self.parents.len() >= other.parents.len()
            && self.names().zip(other.names()).all(|(ours, theirs)| fold(ours) == fold(theirs))
    }
}

/// Equal for names that NTFS takes to be the same. It compares in capitals, letter for letter.
pub(super) fn fold(name: &str) -> String {
    if name.is_ascii() {
        return name.to_ascii_uppercase();
    }
    let capital = |letter: char| match letter.to_uppercase() {
        capitals if capitals.len() == 1 => capitals.last().unwrap_or(letter),
        _ => letter,
    };
    name.chars().map(capital).collect()
}

pub(super) fn has_wildcard(name: &str) -> bool {
    name.contains(['*', '?', '<', '>', '"'])
}

/// Windows allows 255 letters and Linux 255 bytes, so a long name is cut and ends in its hash.
pub(super) fn linux_name(name: &str) -> Result<String, Skip> {
    if name.contains(':') {
        return Err(Skip::Stream);
    }
    if matches!(name, "" | "." | "..") || has_wildcard(name) || name.contains(['\0', '/', '\\']) {
        return Err(Skip::BadPath);
    }
    if name.len() <= MAX_NAME_BYTES {
        return Ok(name.to_owned());
    }
    let hash = blake3::hash(fold(name).as_bytes()).to_hex();
    // A letter is at most four bytes.
    let start: String = name.chars().take((MAX_NAME_BYTES - 17) / 4).collect();
    Ok(format!("{start}~{}", &hash[..16]))
}

/// The names that stand for the volume, and the path within it.
fn split_volume(text: &str) -> Result<(Vec<String>, &str), Skip> {
    let network = [r"\\?\UNC\", r"\??\UNC\", r"\Device\Mup\", r"\Device\LanmanRedirector\"];
    if let Some(rest) = network.iter().find_map(|prefix| strip_prefix(text, prefix)) {
        return split_share(rest);
    }
    let local = [r"\\?\", r"\??\", r"\\.\", r"\Device\"];
    let unprefixed = local.iter().find_map(|prefix| strip_prefix(text, prefix));
    if let (None, Some(rest)) = (unprefixed, text.strip_prefix(r"\\")) {
        return split_share(rest);
    }
    let (volume, rest) = unprefixed.unwrap_or(text).split_once('\\').ok_or(Skip::Device)?;
    let volume = match volume.as_bytes() {
        [letter, b':'] if letter.is_ascii_alphabetic() => fold(&volume[..1]),
        _ if unprefixed.is_none() => return Err(Skip::BadPath),
        _ if strip_prefix(volume, "HarddiskVolume")
            .or(strip_prefix(volume, "Volume{"))
            .is_some() =>
        {
            volume.to_owned()
        }
        _ => return Err(Skip::Device),
    };
    Ok((vec![volume], rest))
}

fn split_share(mut text: &str) -> Result<(Vec<String>, &str), Skip> {
    // The redirector puts its own names first, as in `\\;LanmanRedirector\;Z:0001\server\share`.
    while text.starts_with(';') {
        text = text.split_once('\\').ok_or(Skip::Device)?.1;
    }
    let (server, rest) = text.split_once('\\').ok_or(Skip::Device)?;
    let (share, rest) = rest.split_once('\\').unwrap_or((rest, ""));
    if matches!(fold(share).as_str(), "PIPE" | "MAILSLOT" | "IPC$") {
        return Err(Skip::Device);
    }
    Ok((["UNC", server, share].map(str::to_owned).into(), rest))
}

fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

fn strip_suffix<'a>(text: &'a str, suffix: &str) -> Option<&'a str> {
    let (rest, end) = text.split_at_checked(text.len().checked_sub(suffix.len())?)?;
    end.eq_ignore_ascii_case(suffix).then_some(rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mapped(text: &str) -> Result<String, Skip> {
        WindowsPath::parse(text).map(|path| path.names().collect::<Vec<_>>().join("/"))
    }

    #[test]
    fn paths_are_mapped_or_left_out() {
        for (text, expected) in [
            (r"c:\Work\plan.txt", Ok("C/Work/plan.txt")),
            (r"C:\", Ok("C")),
            (r"\\?\D:\a\.\b\", Ok("D/a/b")),
            (r"C:\a\..\..\../etc/passwd", Ok("C/etc/passwd")),
            (r"C:\a::$DATA", Ok("C/a")),
            (r"C:\$Recycle.Bin\x", Ok("C/$Recycle.Bin/x")),
            (r"\\office\plans\..\a", Ok("UNC/office/plans/a")),
            (r"\\;LanmanRedirector\;Z:01\office\plans\a", Ok("UNC/office/plans/a")),
            (r"\Device\HarddiskVolume2\EFI", Ok("HarddiskVolume2/EFI")),
            (r"\\..\..\a", Err(Skip::BadPath)),
            ("/etc/passwd", Err(Skip::BadPath)),
            ("C:", Err(Skip::Device)),
            (r"\\.\pipe\spool", Err(Skip::Device)),
            (r"\\office*\MAILSLOT\NET", Err(Skip::Device)),
            (r"C:\$Extend\$UsnJrnl:$J", Err(Skip::Metadata)),
            (r"C:\pagefile.sys", Err(Skip::Metadata)),
            (r"C:\a.txt:Zone.Identifier", Err(Skip::Stream)),
        ] {
            assert_eq!(mapped(text), expected.map(str::to_owned), "{text}");
        }
    }

    #[test]
    fn long_names_fit_and_stay_apart() {
        let [one, upper, two] = ["a", "A", "b"].map(|end| linux_name(&("図".repeat(200) + end)));
        assert!(one.as_ref().unwrap().len() <= MAX_NAME_BYTES);
        assert_eq!(one, upper);
        assert_ne!(one, two);
    }
}
