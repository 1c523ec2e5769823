//! Finds and reads the files that `-f` names.

use std::collections::HashSet;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context as _, bail};

use super::decoding;

const LARGEST_FILE: u64 = 128 * 1024 * 1024;

#[derive(Debug)]
pub struct Source {
    /// The path as the user gave it.
    pub name: String,
    pub text: String,
}

impl Source {
    pub fn read(name: String, reader: impl Read) -> anyhow::Result<Arc<Self>> {
        let mut bytes = Vec::new();
        reader.take(LARGEST_FILE + 1).read_to_end(&mut bytes).with_context(|| format!("cannot read {name}"))?;
        if bytes.len() as u64 > LARGEST_FILE {
            bail!("{name} is larger than {} MiB; split it", LARGEST_FILE >> 20);
        }
        let text = decoding::to_text(bytes).with_context(|| format!("cannot read {name}"))?;
        Ok(Arc::new(Self { name, text }))
    }

    /// Lines count from 1.
    pub fn line(&self, number: usize) -> Option<&str> {
        self.text.lines().nth(number.checked_sub(1)?)
    }
}

pub fn is_manifest_name(path: &Path) -> bool {
    path.extension()
        .is_some_and(|extension| ["yaml", "yml", "json"].iter().any(|known| extension.eq_ignore_ascii_case(known)))
}

/// Files as they are, `-` for standard input, and in folders every YAML and JSON file that is not hidden, to any depth.
pub fn gather(paths: &[PathBuf]) -> anyhow::Result<Vec<Arc<Source>>> {
    let (mut sources, mut seen) = (Vec::new(), HashSet::new());
    let mut pending: Vec<PathBuf> = paths.iter().rev().cloned().collect();
    while let Some(path) = pending.pop() {
        let cannot = || format!("cannot read {}", path.display());
        if path == Path::new("-") {
            sources.push(Source::read("<stdin>".to_owned(), std::io::stdin().lock())?);
        } else if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
            // Named twice, or reached again through a link.
        } else if path.is_dir() {
            let entries = std::fs::read_dir(&path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
            let mut children: Vec<PathBuf> = entries.with_context(cannot)?;
            children.retain(|child| !child.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")));
            children.retain(|child| child.is_dir() || is_manifest_name(child));
            children.sort_by(|a, b| b.cmp(a));
            pending.extend(children);
        } else {
            sources.push(Source::read(path.display().to_string(), std::fs::File::open(&path).with_context(cannot)?)?);
        }
    }
    Ok(sources)
}
