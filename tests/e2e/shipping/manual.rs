//! The manual's commands are run, and what it quotes is held against the source.

use std::path::Path;

use tokio::process::Command;

use super::cluster::FreshCluster;
use super::{checkout, read};
use crate::support::*;

/// A command after `$ ` in a `console` block, with its continuation lines, and the output that the page shows.
struct Step {
    command: String,
    shown: Vec<String>,
}

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

fn steps<'a>(blocks: impl Iterator<Item = &'a str>) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    let is_open = |command: &str| command.ends_with('\\') || command.contains("<<") && !command.ends_with("\nEOF");
    for line in blocks.flat_map(str::lines) {
        match (steps.last_mut(), line.strip_prefix("$ ")) {
            (Some(step), _) if is_open(&step.command) => step.command.extend(["\n", line]),
            (_, Some(command)) => steps.push(Step { command: command.to_owned(), shown: Vec::new() }),
            (step, None) => step.unwrap().shown.push(line.to_owned()),
        }
    }
    steps
}

/// Whether `printed` is what the page shows. There, `...` stands for any text, and spacing and ages may differ.
fn is_as_shown(shown: &str, printed: &str) -> bool {
    let is_age = |word: &&str| word.strip_suffix('s').is_some_and(|number| number.parse::<u32>().is_ok());
    let words = |text: &str| text.split_whitespace().filter(|word| !is_age(word)).collect::<Vec<_>>().join(" ");
    let (printed, mut parts) = (words(printed), shown.split("...").map(words));
    let after_first = printed.strip_prefix(&parts.next().unwrap());
    let rest = parts.try_fold(after_first, |rest, part| Some(Some(rest?.split_once(&part)?.1))).flatten();
    rest.is_some_and(|rest| rest.is_empty() || shown.ends_with("..."))
}

/// Runs the steps in one shell, as a reader would.
async fn follow(steps: &[Step], folder: &Path, kubeconfig: &Path) {
    const SEPARATOR: &str = "=== end of step";
    let commands: Vec<String> = steps.iter().map(|step| format!("{}\necho '{SEPARATOR}'\n", step.command)).collect();
    let script = format!("exec 2>&1\ntrap 'jobs -p | xargs -r kill' EXIT\n{}", commands.concat());
    let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("bash");
    shell.args(["-c", &script]).current_dir(folder).env("PATH", path).env("KUBECONFIG", kubeconfig);
    let printed = run(shell.env("no_proxy", "127.0.0.1"), "").await.stdout;
    assert_eq!(printed.matches(SEPARATOR).count(), steps.len(), "{printed}");
    let differences: Vec<String> = (steps.iter().zip(printed.split(SEPARATOR)))
        .filter(|(step, printed)| !is_as_shown(&step.shown.join("\n"), printed))
        .map(|(step, printed)| format!("$ {}{printed}", step.command))
        .collect();
    assert!(differences.is_empty(), "these print something else than the page shows:\n{}", differences.concat());
}

/// A folder in which the manual's paths hold, and to which its commands may write.
async fn copy_of_checkout() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let mut copy = Command::new("cp");
    run(copy.arg("-r").args(["crds", "examples"].map(checkout)).arg(folder.path()), "").await.succeeded();
    folder
}

#[test]
fn output_is_compared_word_for_word_but_for_ellipses_and_ages() {
    for (shown, printed, is_same) in [
        ("keep  True 5s", "\nkeep True   12s\n", true),
        ("keep True", "keep False", false),
        ("", "an error", false),
        ("yes\n...", "yes\n  because", true),
        ("yes", "yes\n  because", false),
        ("a ... c", "a b c", true),
        ("a ... c", "a b", false),
    ] {
        assert_eq!(is_as_shown(shown, printed), is_same, "{shown:?} {printed:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_quickstart_leads_from_an_empty_cluster_to_a_policy_that_keep_enforces() {
    let (_turn, cluster, folder) = (Bed::new().await, FreshCluster::start().await, copy_of_checkout().await);
    let steps = steps(blocks(&read("docs/guides/quickstart.md"), "console"));
    assert!(steps.len() > 10);
    follow(&steps, folder.path(), &cluster.kubeconfig).await;
}

#[tokio::test]
async fn every_command_that_the_manual_runs_on_the_examples_prints_what_it_shows() {
    let guides = ["pull-requests", "on-call", "offboarding", "access-review"].map(|it| format!("docs/guides/{it}.md"));
    for page in guides.iter().map(String::as_str).chain(["README.md", "docs/reference/cli.md"]) {
        let (text, folder) = (read(page), copy_of_checkout().await);
        let steps = steps(blocks(&text, "console").filter(|block| block.contains("examples/")));
        // A manifest whose first line is a comment with a file's name is one that the reader saves.
        for (name, manifest) in blocks(&text, "yaml").filter_map(|block| block.strip_prefix("# ")?.split_once('\n')) {
            std::fs::write(folder.path().join(name), manifest).unwrap();
        }
        assert!(!steps.is_empty(), "{page}");
        follow(&steps, folder.path(), Path::new("/dev/null")).await;
    }
}

#[tokio::test]
async fn troubleshooting_quotes_only_messages_that_the_source_has() {
    let source = run(Command::new("grep").args(["-rh", "--include=*.rs", ""]).arg(checkout("src")), "").await.stdout;
    let page = read("docs/guides/troubleshooting.md");
    let quotes: Vec<&str> = blocks(&page, "text").flat_map(str::lines).collect();
    let fixed_parts = quotes.iter().flat_map(|quote| quote.split('…')).map(str::trim);
    let invented: Vec<&str> = fixed_parts.filter(|part| !source.contains(part)).collect();
    assert!(quotes.len() > 20 && invented.is_empty(), "{invented:#?}");
}
