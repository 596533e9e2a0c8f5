//! Finds and reads policy files.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::diagnostics::{Diagnostic, PolicyError};

const LARGEST_FILE: usize = 8 << 20;
const MOST_FILES: usize = 1024;
const MOST_TEXT: usize = 128 << 20;

/// A file's name and text.
#[derive(Clone, Debug, PartialEq)]
pub struct SourceFile {
    pub name: String,
    pub text: String,
}

/// Each file's inode, size and time of change: enough to tell that something has changed.
#[derive(Clone, Default, PartialEq)]
pub struct FileVersions(Vec<(Option<[i64; 4]>, PathBuf)>);

impl FileVersions {
    pub fn of(paths: &[PathBuf], every_file: bool) -> Self {
        let mut files = Vec::new();
        paths
            .iter()
            .for_each(|path| _ = list(path, every_file, 0, &mut files));
        let stamp = |file: std::fs::Metadata| {
            [
                file.ino() as i64,
                file.len() as i64,
                file.ctime(),
                file.ctime_nsec(),
            ]
        };
        Self(
            files
                .into_iter()
                .map(|path| (path.metadata().ok().map(stamp), path))
                .collect(),
        )
    }
}

/// Reads files, and the `.yaml`, `.yml` and `.json` files of folders.
pub fn read_sources(paths: &[PathBuf], every_file: bool) -> Result<Vec<SourceFile>, PolicyError> {
    let mut files = Vec::new();
    let mut errors = Vec::new();
    for path in paths {
        let before = files.len();
        match list(path, every_file, 0, &mut files) {
            Err(error) => errors.push(Diagnostic::about(path.display(), error)),
            Ok(()) if files.len() == before && !every_file => {
                errors.push(Diagnostic::about(
                    path.display(),
                    "this folder has no .yaml, .yml or .json file",
                ));
            }
            Ok(()) => {}
        }
    }
    let mut sources = Vec::<SourceFile>::new();
    for file in files {
        if sources
            .iter()
            .map(|source| source.text.len())
            .sum::<usize>()
            > MOST_TEXT
        {
            errors.push(Diagnostic::about(
                file.display(),
                "all the files together have at most 128 MiB",
            ));
            break;
        }
        match crate::text::read_file(&file, LARGEST_FILE) {
            Ok(text) => sources.push(SourceFile {
                name: file.display().to_string(),
                text,
            }),
            Err(error) => errors.push(Diagnostic::about(file.display(), error)),
        }
    }
    if errors.is_empty() {
        Ok(sources)
    } else {
        Err(PolicyError(errors))
    }
}

fn list(
    path: &Path,
    every_file: bool,
    depth: usize,
    files: &mut Vec<PathBuf>,
) -> std::io::Result<()> {
    if files.len() == MOST_FILES || depth > 8 {
        return Err(std::io::Error::other(format!(
            "more than {MOST_FILES} files, or folders more than 8 deep"
        )));
    }
    if !path.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    let mut entries = path
        .read_dir()?
        .map(|entry| Ok(entry?.path()))
        .collect::<std::io::Result<Vec<_>>>()?;
    entries.sort();
    for entry in entries {
        // Hidden names are editors' scratch files and a ConfigMap's own folders.
        let is_hidden = entry
            .file_name()
            .is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let is_policy = |ending: &std::ffi::OsStr| {
            ["yaml", "yml", "json"]
                .iter()
                .any(|e| ending.eq_ignore_ascii_case(e))
        };
        if !is_hidden
            && (every_file || (entry.extension().is_some_and(is_policy) && !entry.is_dir()))
        {
            list(&entry, every_file, depth + 1, files)?;
        }
    }
    Ok(())
}
