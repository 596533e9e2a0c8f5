//! The data folder: its lock, its format version and its database file.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use redb::backends::FileBackend;
use redb::{BackendError, Builder, Database, StorageBackend};

use super::pace::{Pace, PacedFile};
use crate::store::StoreError;

const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const DATABASE_FILE: &str = "state.redb";

/// Whatever has gone wrong with the file. Its text ends up in a [`folder_error`].
pub type Failure = Box<dyn std::error::Error>;

pub fn folder_error(path: &Path, problem: impl std::fmt::Display) -> StoreError {
    StoreError::Disk(format!("data folder {}: {problem}", path.display()))
}

/// A data folder that this process has locked.
pub struct Folder {
    pub path: PathBuf,
    /// Holds the lock for as long as it is open.
    handle: File,
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    // The file is read once, at the start, so a large cache would only double the memory.
    builder.set_cache_size(16 << 20);
    builder
}

impl Folder {
    /// Locks the folder and checks its version. A new one gets a database from `initialize`.
    pub fn claim(
        path: &Path,
        initialize: fn(&Database) -> Result<(), Failure>,
    ) -> Result<Self, Failure> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let folder = Self {
            path: path.into(),
            handle: File::open(path)?,
        };
        match folder.handle.try_lock() {
            Err(TryLockError::WouldBlock) => {
                return Err("it is locked by another running Weir".into());
            }
            locked => locked?,
        }
        match fs::read(path.join(FORMAT_FILE)) {
            Ok(text) => match String::from_utf8_lossy(&text).trim().parse::<u32>() {
                Ok(FORMAT) => {}
                Ok(newer @ 2..) => {
                    return Err(format!(
                        "it has format {newer}, from a newer Weir; this one reads format {FORMAT}"
                    )
                    .into());
                }
                _ => return Err(format!("it is damaged ({FORMAT_FILE} holds no version)").into()),
            },
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                // The version is written last, so its absence means a first start that was cut short.
                if !path.join(DATABASE_FILE).exists() {
                    folder.create(DATABASE_FILE, |draft, _| {
                        initialize(&builder().create(draft)?)
                    })?;
                }
                folder
                    .inspect()
                    .map_err(|error| format!("it is damaged ({error})"))?;
                folder.create(FORMAT_FILE, |_, mut file| {
                    writeln!(file, "{FORMAT}")?;
                    Ok(file.sync_all()?)
                })?;
            }
            Err(error) => return Err(error.into()),
        }
        Ok(folder)
    }

    /// The file appears whole or not at all, and only its owner can read it.
    fn create(
        &self,
        name: &str,
        fill: impl FnOnce(&Path, File) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let draft = self.path.join(format!("{name}.new"));
        fill(
            &draft,
            OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(&draft)?,
        )?;
        fs::rename(draft, self.path.join(name))?;
        // A rename is durable only once its folder has been synced.
        Ok(self.handle.sync_all()?)
    }

    /// Opens the file for writing.
    pub fn database(&self, pace: &Pace) -> Result<Database, Failure> {
        let file = self.open_database(OpenOptions::new().read(true).write(true))?;
        Ok(builder().create_with_backend(PacedFile {
            file: FileBackend::new(file),
            pace: pace.clone(),
        })?)
    }

    /// Refuses an empty file, of which redb would make a new database.
    fn open_database(&self, options: &OpenOptions) -> Result<File, Failure> {
        let file = options
            .open(self.path.join(DATABASE_FILE))
            .map_err(|error| format!("{DATABASE_FILE}: {error}"))?;
        if file.metadata()?.len() == 0 {
            return Err(format!("{DATABASE_FILE} is empty").into());
        }
        Ok(file)
    }

    /// Opens the database with every checksum verified, and without writing to the file, even
    /// when it needs the repair that follows a crash.
    pub fn inspect(&self) -> Result<Database, Failure> {
        let file = self.open_database(OpenOptions::new().read(true))?;
        let length = file.metadata()?.len();
        let overlay = Overlay {
            file,
            original_length: length,
            length: length.into(),
            writes: Mutex::default(),
        };
        Ok(builder()
            .set_check_integrity_on_open(true)
            .create_with_backend(overlay)?)
    }
}

/// A file whose writes stay in memory. Opening and repairing write only a few pages.
#[derive(Debug)]
struct Overlay {
    file: File,
    original_length: u64,
    length: Mutex<u64>,
    /// Oldest first, so that a later write covers an earlier one.
    writes: Mutex<Vec<HeldWrite>>,
}

/// A write that an [`Overlay`] has kept from its file.
#[derive(Debug)]
struct HeldWrite {
    start: u64,
    data: Vec<u8>,
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(*self.length.lock())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let end = offset.saturating_add(out.len() as u64);
        if end > *self.length.lock() {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let (stored, beyond) =
            out.split_at_mut(self.original_length.min(end).saturating_sub(offset) as usize);
        self.file.read_exact_at(stored, offset)?;
        beyond.fill(0);
        for HeldWrite { start, data } in self.writes.lock().iter() {
            let from = offset.max(*start);
            let to = end.min(start + data.len() as u64);
            if from < to {
                let written = &data[(from - start) as usize..(to - start) as usize];
                out[(from - offset) as usize..(to - offset) as usize].copy_from_slice(written);
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        *self.length.lock() = length;
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.writes.lock().push(HeldWrite {
            start: offset,
            data: data.into(),
        });
        Ok(())
    }
}
