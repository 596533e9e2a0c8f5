//! Finds and reads policy files.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::error::{Diagnostic, PolicyError};
use crate::text::read_file;

const LARGEST_FILE: usize = 8 << 20;
const MOST_FILES: usize = 1024;
/// The most bytes in all files together.
const MOST_TEXT: usize = 128 << 20;
const DEEPEST_FOLDER: usize = 8;
const POLICY_EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

/// A file's name and text.
#[derive(Clone, Debug, PartialEq)]
pub struct SourceFile {
    pub name: String,
    pub text: String,
}

/// Enough about the policy files to tell that one has changed, without reading them.
#[derive(Clone, Default, PartialEq)]
pub struct FileVersions(Vec<(PathBuf, Option<Version>)>);

impl FileVersions {
    /// Looks at the files that [`read_sources`] would read.
    pub fn of(paths: &[PathBuf], every_file: bool) -> Self {
        let mut files = Vec::new();
        for path in paths {
            // Showing why a path cannot be listed is left to `read_sources`.
            let _ = list(path, every_file, 0, &mut files);
        }
        let mut versions = Vec::new();
        for file in files {
            let version = Version::of(&file);
            versions.push((file, version));
        }
        Self(versions)
    }
}

/// What changes when a file is written to, or another takes its place.
#[derive(Clone, PartialEq)]
struct Version {
    inode: u64,
    size: u64,
    changed_seconds: i64,
    changed_nanoseconds: i64,
}

impl Version {
    fn of(file: &Path) -> Option<Self> {
        let metadata = file.metadata().ok()?;
        Some(Self {
            inode: metadata.ino(),
            size: metadata.len(),
            changed_seconds: metadata.ctime(),
            changed_nanoseconds: metadata.ctime_nsec(),
        })
    }
}

/// Reads the files among `paths`, and the `.yaml`, `.yml` and `.json` files of the folders. With
/// `every_file`, it reads a folder's other files and its subfolders too.
pub fn read_sources(paths: &[PathBuf], every_file: bool) -> Result<Vec<SourceFile>, PolicyError> {
    let mut files = Vec::new();
    let mut errors = Vec::new();
    for path in paths {
        let count_before = files.len();
        if let Err(error) = list(path, every_file, 0, &mut files) {
            errors.push(Diagnostic::about(path.display(), error));
        } else if files.len() == count_before && !every_file {
            let message = "this folder has no .yaml, .yml or .json file";
            errors.push(Diagnostic::about(path.display(), message));
        }
    }

    let mut sources = Vec::new();
    let mut total_length = 0;
    for file in files {
        let name = file.display().to_string();
        if total_length > MOST_TEXT {
            let message = "all the files together have at most 128 MiB";
            errors.push(Diagnostic::about(name, message));
            break;
        }
        match read_file(&file, LARGEST_FILE) {
            Ok(text) => {
                total_length += text.len();
                sources.push(SourceFile { name, text });
            }
            Err(error) => errors.push(Diagnostic::about(name, error)),
        }
    }
    if errors.is_empty() {
        Ok(sources)
    } else {
        Err(PolicyError(errors))
    }
}

/// Adds `path` to `files`, or if it is a folder, its policy files in the order of their names.
fn list(path: &Path, every_file: bool, depth: usize, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if files.len() == MOST_FILES || depth > DEEPEST_FOLDER {
        return Err(io::Error::other(format!(
            "more than {MOST_FILES} files, or folders more than {DEEPEST_FOLDER} deep"
        )));
    }
    if !path.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    let mut entries = Vec::new();
    for entry in path.read_dir()? {
        entries.push(entry?.path());
    }
    entries.sort();
    for entry in entries {
        // Hidden names are editors' scratch files and a ConfigMap's own folders.
        if !is_hidden(&entry) && (every_file || is_policy_file(&entry)) {
            list(&entry, every_file, depth + 1, files)?;
        }
    }
    Ok(())
}

fn is_hidden(path: &Path) -> bool {
    path.file_name()
        .is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}

fn is_policy_file(path: &Path) -> bool {
    let Some(extension) = path.extension() else {
        return false;
    };
    let is_known = POLICY_EXTENSIONS
        .iter()
        .any(|known| extension.eq_ignore_ascii_case(known));
    is_known && !path.is_dir()
}
