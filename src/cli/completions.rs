use clap::CommandFactory;
use clap_complete::Shell;

use super::{Answer, Cli, output};

/// Print a script that completes flowgrant's commands and flags
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(flowgrant completions bash)
  flowgrant completions zsh > \"${fpath[1]}/_flowgrant\"
  flowgrant completions fish > ~/.config/fish/completions/flowgrant.fish")]
pub struct Args {
    /// The shell to write it for
    shell: Shell,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    // The generator panics if its reader goes away, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "flowgrant", &mut script);
    output::print(&String::from_utf8(script)?)?;
    Ok(Answer::Yes)
}
