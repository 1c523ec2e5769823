//! Reads manifests as a git revision has them, without touching the working tree.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context as _, bail, ensure};

use super::source::{Source, is_manifest_name};

const LINK: &str = "120000";
const SUBMODULE: &str = "160000";

fn git(arguments: &[&str]) -> anyhow::Result<String> {
    let output = Command::new("git").arg("--literal-pathspecs").args(arguments).output().context("cannot run git")?;
    ensure!(output.status.success(), "git {}: {}", arguments[0], String::from_utf8_lossy(&output.stderr).trim());
    String::from_utf8(output.stdout).context("a file's name is not UTF-8")
}

fn tree_of(revision: &str) -> anyhow::Result<String> {
    Ok(git(&["rev-parse", "--verify", "--end-of-options", &format!("{revision}^{{tree}}")])?.trim().to_owned())
}

pub fn is_revision(text: &str) -> bool {
    tree_of(text).is_ok()
}

/// The files that [`super::gather`] would find at `path` in a checkout of `revision`.
pub fn gather(revision: &str, path: &str) -> anyhow::Result<Vec<Arc<Source>>> {
    let tree = tree_of(revision)?;
    let list = |options: &[&str]| git(&[&["ls-tree", "-z", "--full-name"], options, &[&tree, "--", path]].concat());
    // Without -r, git lists the path itself, or what is directly in it.
    let top = list(&["--name-only"])?;
    let depth = top.split('\0').next().unwrap_or_default().split('/').count();
    let names_itself = !(path.ends_with('/') || Path::new(path).file_name().is_none() || path.ends_with("/."));
    let (listing, mut files) = (list(&["-r"])?, Vec::new());
    for (about, name) in listing.split('\0').filter_map(|entry| entry.split_once('\t')) {
        let mut below = name.split('/').skip(depth - usize::from(!names_itself)).peekable();
        let is_named = below.peek().is_none();
        if below.any(|part| part.starts_with('.')) {
            continue;
        }
        ensure!(!about.starts_with(SUBMODULE), "{revision}:{name} is a submodule; compare two checkouts instead");
        ensure!(!name.contains('\n'), "{revision}:{name:?} has a line break in its name");
        let is_wanted = is_named || is_manifest_name(Path::new(name));
        files.extend((is_wanted || about.starts_with(LINK)).then_some((name, is_wanted)));
    }
    read(revision, &tree, &files)
}

/// Reads files from a revision. Symbolic links are followed even if their names are not a manifest's, so that a linked
/// folder does not go unnoticed.
fn read(revision: &str, tree: &str, files: &[(&str, bool)]) -> anyhow::Result<Vec<Arc<Source>>> {
    let mut command = Command::new("git");
    command.args(["cat-file", "--batch", "--follow-symlinks"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn().context("cannot run git")?;
    let (mut requests, replies) = child.stdin.take().zip(child.stdout.take()).context("cannot talk to git")?;
    let mut replies = BufReader::new(replies);
    let fetch = |(name, is_wanted): &(&str, bool)| {
        let mut header = String::new();
        writeln!(requests, "{tree}:{name}").and_then(|()| replies.read_line(&mut header)).context("git has ended")?;
        let size = match header.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "blob", size] => size.parse()?,
            [_, size] if !is_wanted => size.parse()?,
            _ => bail!("{revision}:{name} links to a folder, or out of the repository; compare two checkouts instead"),
        };
        let mut content = replies.by_ref().take(size);
        let source = is_wanted.then(|| Source::read(format!("{revision}:{name}"), &mut content)).transpose()?;
        std::io::copy(&mut content, &mut std::io::sink())?;
        replies.skip_until(b'\n')?;
        Ok(source)
    };
    let sources = files.iter().map(fetch).filter_map(Result::transpose).collect();
    drop((requests, replies));
    child.wait()?;
    sources
}
