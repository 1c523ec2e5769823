//! Finds and reads the files that `-f` names.

use std::collections::HashSet;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Context as _, ensure};

use super::decoding;

const MAX_FILE_BYTES: u64 = 128 * 1024 * 1024;

#[derive(Debug)]
pub struct Source {
    /// The path as the user gave it.
    pub name: String,
    pub text: String,
    /// Where each line starts. A large file can have a message for every resource.
    lines: OnceLock<Vec<usize>>,
}

impl Source {
    pub fn new(name: String, text: String) -> Self {
        Self { name, text, lines: OnceLock::new() }
    }

    pub fn read(name: String, reader: impl Read) -> anyhow::Result<Arc<Self>> {
        let text = read_bytes(reader).and_then(decoding::to_text).with_context(|| format!("cannot read {name}"))?;
        Ok(Arc::new(Self::new(name, text)))
    }

    /// The text of one line. Lines count from 1.
    pub fn line(&self, number: usize) -> Option<&str> {
        let starts = || [0].into_iter().chain(self.text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        let (starts, index) = (self.lines.get_or_init(starts), number.checked_sub(1)?);
        self.text.get(*starts.get(index)?..starts.get(number).map_or(self.text.len(), |next| next - 1))
    }
}

pub fn read_bytes(reader: impl Read) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is larger than {} MiB; split it", MAX_FILE_BYTES >> 20);
    Ok(bytes)
}

pub fn is_manifest_name(path: &Path) -> bool {
    path.extension()
        .is_some_and(|extension| ["yaml", "yml", "json"].iter().any(|known| extension.eq_ignore_ascii_case(known)))
}

/// Lists the files among `paths`, and in its folders every YAML and JSON file that is not hidden, to any depth.
pub fn find(paths: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let (mut files, mut seen) = (Vec::new(), HashSet::new());
    let mut pending: Vec<PathBuf> = paths.iter().rev().cloned().collect();
    while let Some(path) = pending.pop() {
        if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
            // Skip a path that was named twice, or reached again through a link.
        } else if path.is_dir() {
            let entries = std::fs::read_dir(&path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
            let mut children: Vec<PathBuf> = entries.with_context(|| format!("cannot read {}", path.display()))?;
            children.retain(|child| !child.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")));
            children.retain(|child| is_manifest_name(child) || child.is_dir());
            children.sort_by(|a, b| b.cmp(a));
            pending.extend(children);
        } else {
            files.push(path);
        }
    }
    Ok(files)
}

/// Reads all that [`find`] finds, and standard input for `-`.
pub fn gather(paths: &[PathBuf]) -> anyhow::Result<Vec<Arc<Source>>> {
    let read = |path: PathBuf| {
        if path == Path::new("-") {
            return Source::read("<stdin>".to_owned(), std::io::stdin().lock());
        }
        let file = std::fs::File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
        Source::read(path.display().to_string(), file)
    };
    find(paths)?.into_iter().map(read).collect()
}
