//! The command line: one file per command.

mod can_i;
mod can_i_list;
mod check;
mod completions;
mod crds;
mod diagnostic;
mod diff;
mod import;
mod input;
mod input_args;
mod loader;
mod output;
mod plan;
mod progress;
mod question;
mod reconcile;
mod remote;
mod render;
mod report;
mod run;
mod support;
mod unseen;
mod validate;
mod version;
mod who_can;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;
#[cfg(feature = "internals")]
pub use validate::check_manifests;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// Puts workflow access in Git.
///
/// Exit codes: 0 for yes or fine, 1 for no or findings, 2 if there is no answer.
#[derive(Parser)]
#[command(name = "flowgrant", version, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Crds(crds::Args),
    Validate(validate::Args),
    CanI(can_i::Args),
    WhoCan(who_can::Args),
    Diff(diff::Args),
    Plan(plan::Args),
    Import(import::Args),
    Render(render::Args),
    Report(report::Args),
    Check(check::Args),
    Reconcile(reconcile::Args),
    Support(support::Args),
    Completions(completions::Args),
    Version(version::Args),
}

/// What a command found, when it could find out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Answer {
    Yes,
    No,
    /// It has printed what it could see, and that is not enough for a yes or a no.
    Unknown,
}

impl From<bool> for Answer {
    fn from(yes: bool) -> Self {
        if yes { Self::Yes } else { Self::No }
    }
}

pub fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let answer = match parse(arguments.into_iter().collect()) {
        Ok(cli) => dispatch(cli.command),
        Err(usage) => {
            return ExitCode::from(usage.print().map_or(2, |()| u8::try_from(usage.exit_code()).unwrap_or(2)));
        }
    };
    match answer {
        Ok(Answer::Yes) => ExitCode::SUCCESS,
        Ok(Answer::No) => ExitCode::from(1),
        Ok(Answer::Unknown) => ExitCode::from(2),
        Err(error) => {
            output::complain(&format!("{error:#}"));
            ExitCode::from(2)
        }
    }
}

/// kubectl runs a plugin under the name `kubectl-flowgrant`, and usage lines should then say what the user types.
fn parse(arguments: Vec<OsString>) -> Result<Cli, clap::Error> {
    let is_plugin =
        arguments.first().is_some_and(|path| Path::new(path).file_stem() == Some("kubectl-flowgrant".as_ref()));
    let command = if is_plugin { Cli::command().bin_name("kubectl flowgrant") } else { Cli::command() };
    Cli::from_arg_matches(&command.try_get_matches_from(arguments)?)
}

fn dispatch(command: Command) -> anyhow::Result<Answer> {
    match command {
        Command::Run(args) => run::run(args),
        Command::Crds(args) => crds::run(&args),
        Command::Validate(args) => validate::run(&args),
        Command::CanI(args) => can_i::run(&args),
        Command::WhoCan(args) => who_can::run(&args),
        Command::Diff(args) => diff::run(&args),
        Command::Plan(args) => plan::run(&args),
        Command::Import(args) => import::run(&args),
        Command::Render(args) => render::run(&args),
        Command::Report(args) => report::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Reconcile(args) => reconcile::run(&args),
        Command::Support(args) => support::run(&args),
        Command::Completions(args) => completions::run(&args),
        Command::Version(args) => version::run(&args),
    }
}

/// Runs async work to its end, for the commands that talk to a cluster or an engine.
fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    // Two threads are enough: the work is mostly waiting, and each thread costs memory.
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?.block_on(work)
}
