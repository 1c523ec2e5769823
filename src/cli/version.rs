use serde_json::json;

use super::Answer;
use super::output::{self, Format};
use crate::api::API_VERSION;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Print flowgrant's version, and that of the resources which it reads
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowgrant version\n  flowgrant version -o json")]
pub struct Args {
    /// How to print the result
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    match args.output {
        Format::Json => output::print_json(&json!({"version": VERSION, "apiVersion": API_VERSION}))?,
        Format::Text => output::print(&format!("flowgrant {VERSION} ({API_VERSION})"))?,
    }
    Ok(Answer::Yes)
}
