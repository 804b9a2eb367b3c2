//! What each of Process Monitor's file operations means.

use super::detail::Detail;
use crate::import::handles::Access;
use crate::import::notes::Skip;
use crate::import::translator::{Effect, Opening, Taken, Transfer, Translator};
use crate::import::tree::Kind;
use crate::import::windows_path::{WindowsPath, has_wildcard, linux_name};

const WRITE_ACCESS: [&str; 7] = [
    "Generic Write",
    "Generic Read/Write",
    "Generic Write/Execute",
    "Generic Read/Write/Execute",
    "All Access",
    "Write Data/Add File",
    "Append Data/Add Subdirectory/Create Pipe Instance",
];

const READ_ACCESS: [&str; 3] = ["Generic Read", "Generic Read/Execute", "Read Data/List Directory"];

pub(super) enum Refusal {
    LeftOut(Skip),
    Malformed(String),
}

impl From<Skip> for Refusal {
    fn from(reason: Skip) -> Self {
        Self::LeftOut(reason)
    }
}

impl From<String> for Refusal {
    fn from(cause: String) -> Self {
        Self::Malformed(cause)
    }
}

pub(super) struct Row<'a> {
    /// In lower case.
    pub operation: &'a str,
    pub path: &'a str,
    /// In upper case.
    pub result: &'a str,
    pub detail: Detail<'a>,
}

impl Row<'_> {
    pub(super) fn translate(&self, translator: &mut Translator) -> Result<(), Refusal> {
        let operation = self.basic_operation();
        if operation == "querydirectory" {
            return Ok(self.search(translator)?);
        }
        let path = &match WindowsPath::parse(self.path) {
            // No name on Windows has one, but a code page leaves it for each letter that it lacks.
            Err(Skip::BadPath)
                if self.result == "SUCCESS" && self.path.chars().skip(4).any(|it| it == '?') =>
            {
                Err(format!(
                    "letters of {:?} have been lost: save the capture as CSV UTF-8",
                    self.path
                ))?
            }
            parsed => parsed?,
        };
        let mut found = |kind| {
            translator.look_up(path, kind);
            Ok(())
        };
        let taken = match (operation.as_str(), self.result) {
            ("createfile", "NAME COLLISION") => found(Kind::Unknown),
            ("createfile", "IS DIRECTORY") => found(Kind::Directory),
            ("createfile", "NOT A DIRECTORY") => found(Kind::File),
            ("createfile" | "queryopen", "NAME NOT FOUND") => translator.miss(path, true),
            ("createfile" | "queryopen", "PATH NOT FOUND") => translator.miss(path, false),
            ("readfile", "END OF FILE") => translator.read_nothing(path, self.transfer()?),
            ("createfilemapping", result) if result.starts_with("FILE LOCKED") => {
                translator.map(path)
            }
            // An overflow cuts off only the name at the end of the answer.
            (_, "SUCCESS" | "BUFFER OVERFLOW" | "OPLOCK BREAK IN PROGRESS") => {
                return self.succeed(&operation, path, translator);
            }
            _ => Err(Skip::Failed),
        };
        Ok(taken?)
    }

    /// With Enable Advanced Output, operations go by the names that drivers know.
    fn basic_operation(&self) -> String {
        let advanced =
            self.operation.strip_prefix("irp_mj_").or(self.operation.strip_prefix("fastio_"));
        let basic = match advanced {
            None => self.operation,
            Some("create") => "createfile",
            Some("cleanup") => "closefile",
            Some("read" | "mdl_read") => "readfile",
            Some("write" | "prepare_mdl_write") => "writefile",
            Some("flush_buffers") => "flushbuffersfile",
            Some("network_query_open") => "queryopen",
            Some("acquire_for_section_synchronization") => "createfilemapping",
            Some("lock") => "lockfile",
            Some("unlock_single") => "unlockfilesingle",
            Some(other) => self.detail.get("Type").unwrap_or(other),
        };
        basic.to_ascii_lowercase()
    }

    fn succeed(
        &self,
        operation: &str,
        path: &WindowsPath,
        translator: &mut Translator,
    ) -> Result<(), Refusal> {
        let detail = &self.detail;
        let range =
            || Ok::<_, String>((detail.lock_bound("Offset")?, detail.lock_bound("Length")?));
        let taken = match operation {
            "createfile" => translator.open(path, self.opening(translator.exists(path))?),
            "closefile" => translator.close(path),
            "readfile" => translator.read(path, self.transfer()?),
            "writefile" => translator.write(path, self.transfer()?),
            "flushbuffersfile" => translator.flush(path),
            "createfilemapping" => translator.map(path),
            "lockfile" => translator.lock(path, range()?, Some(detail.has("Exclusive", "True"))),
            "unlockfilesingle" => translator.lock(path, range()?, None),
            "unlockfileall" => translator.lock(path, (0, 0), None),
            "querystandardinformationfile" | "queryallinformationfile" => {
                translator.query(path, self.kind(), Some(detail.size("EndOfFile")?))
            }
            // Some versions print the size in these as a date.
            "queryopen" | "querynetworkopeninformationfile" => {
                translator.query(path, self.kind(), detail.size("EndOfFile").ok())
            }
            "querybasicinformationfile" | "queryattributetagfile" => {
                translator.query(path, self.kind(), None)
            }
            "querysizeinformationvolume" | "queryfullsizeinformationvolume" => {
                translator.query_space()
            }
            "setendoffileinformationfile" => translator.set_size(path, detail.size("EndOfFile")?),
            "setallocationinformationfile" => {
                translator.allocate(path, detail.size("AllocationSize")?)
            }
            // A time that is to stay as it is shows as the year 1601.
            "setbasicinformationfile"
                if detail.get("LastWriteTime").is_some_and(|time| !is_unset(time)) =>
            {
                translator.touch(path)
            }
            "setdispositioninformationfile" => {
                translator.set_doomed(path, detail.require("Delete")?.eq_ignore_ascii_case("True"))
            }
            "setdispositioninformationex" => {
                detail.require("Flags")?;
                translator.set_doomed(path, detail.has("Flags", "FILE_DISPOSITION_DELETE"))
            }
            "setrenameinformationfile" | "setrenameinformationex" => {
                translator.rename(path, &self.rename_target()?)
            }
            _ => Err(Skip::NoEquivalent),
        };
        Ok(taken?)
    }

    /// OpenResult says what happened. Without it, the disposition says what would.
    fn opening(&self, exists: bool) -> Result<Opening, String> {
        let detail = &self.detail;
        let disposition = detail.require("Disposition")?.to_ascii_lowercase();
        let effect = match (disposition.as_str(), detail.get("OpenResult")) {
            ("create", _) => Effect::Created,
            _ if detail.has("OpenResult", "Created") => Effect::Created,
            ("open" | "openif", _) => Effect::Opened,
            ("overwriteif" | "supersede", None) if !exists => Effect::Created,
            ("overwrite" | "overwriteif" | "supersede", _) => Effect::Emptied,
            _ => return Err(format!("{disposition:?} is not a disposition")),
        };
        let wants =
            |rights: &[&str]| rights.iter().any(|right| detail.has("Desired Access", right));
        let access = match (wants(&WRITE_ACCESS), wants(&READ_ACCESS)) {
            (true, _) => Access::Write,
            (false, true) => Access::Read,
            (false, false) => Access::Attributes,
        };
        let option = |option| detail.has("Options", option);
        let kind = match (option("Directory"), option("Non-Directory File")) {
            (true, _) => Kind::Directory,
            (false, true) => Kind::File,
            (false, false) => Kind::Unknown,
        };
        Ok(Opening { effect, access, kind, delete_on_close: option("Delete On Close") })
    }

    fn transfer(&self) -> Result<Transfer, String> {
        let at_end = self.detail.get("Offset") == Some("-1");
        Ok(Transfer {
            offset: if at_end { None } else { Some(self.detail.size("Offset")?) },
            length: self.detail.size("Length")?,
            paging: self.detail.has("I/O Flags", "Paging I/O"),
        })
    }

    /// What the answer to a query shows its file to be.
    fn kind(&self) -> Kind {
        let attributes = self.detail.get("FileAttributes").or(self.detail.get("Attributes"));
        let is_directory = match (self.detail.get("Directory"), attributes) {
            (Some(answer), _) => answer.eq_ignore_ascii_case("True"),
            (None, Some("n/a") | None) => return Kind::Unknown,
            (None, Some(letters)) => letters.contains('D'),
        };
        if is_directory { Kind::Directory } else { Kind::File }
    }

    /// A bare name stays in the same directory.
    fn rename_target(&self) -> Result<WindowsPath, Refusal> {
        let target = self.detail.require("FileName")?;
        Ok(match self.path.rsplit_once('\\') {
            Some((directory, _)) if !target.contains('\\') => {
                WindowsPath::parse(&format!("{directory}\\{target}"))?
            }
            _ => WindowsPath::parse(target)?,
        })
    }

    /// A search for one name is a lookup, and any other a listing. The filter ends the path.
    fn search(&self, translator: &mut Translator) -> Taken {
        let filter = self.detail.get("Filter").filter(|filter| !filter.is_empty());
        let directory = filter
            .and_then(|filter| self.path.strip_suffix(filter))
            .filter(|directory| directory.ends_with('\\'))
            .unwrap_or(self.path);
        let one_name = filter.filter(|filter| !has_wildcard(filter));
        let path = |name| WindowsPath::parse(&format!("{directory}\\{name}"));
        match (self.result, one_name) {
            ("SUCCESS", Some(name)) => {
                translator.look_up(&path(name)?, Kind::Unknown);
                Ok(())
            }
            ("NO SUCH FILE", Some(name)) => translator.miss(&path(name)?, true),
            ("SUCCESS" | "NO SUCH FILE", None) => {
                let names: Vec<_> = self.detail.listed().flat_map(linux_name).collect();
                translator.list(&path("")?, &names, filter.is_some())
            }
            ("NO MORE FILES", _) => Err(Skip::Repeated),
            _ => Err(Skip::Failed),
        }
    }
}

/// West of Greenwich the start of 1601 is still 1600.
fn is_unset(time: &str) -> bool {
    time == "0" || time == "n/a" || time.contains("1601") || time.contains("1600")
}
