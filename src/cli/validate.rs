use rayon::prelude::*;
use serde_json::json;

use super::Answer;
use super::diagnostic::Diagnostic;
use super::input_args::InputArgs;
use super::output::{self, Format, counted};

/// Report all that the cluster and the operator would say of some manifests, without either
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flowgrant validate -f access/
  kustomize build overlays/prod | flowgrant validate -f - -o json")]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
    /// How to print the result
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    let mut input = args.input.load()?;
    input.check(args.input.now());
    let errors = input.diagnostics.iter().filter(|diagnostic| diagnostic.is_error()).count();
    match args.output {
        Format::Json => output::print_json(&json!({"diagnostics": input.diagnostics}))?,
        Format::Text => {
            let warnings = input.diagnostics.len() - errors;
            let summary = format!(
                "{}: {}, {}",
                counted(input.resources, "resource"),
                counted(errors, "error"),
                counted(warnings, "warning")
            );
            let parts: Vec<String> = input.diagnostics.par_iter().map(Diagnostic::render).chain([summary]).collect();
            output::print(&parts.join("\n"))?;
        }
    }
    // Freeing thousands of resources one by one takes a while, and the process is about to end.
    std::mem::forget(input);
    Ok((errors == 0).into())
}

/// Does all that `validate` does with one file but print, for the fuzz target.
#[cfg(feature = "internals")]
pub fn check_manifests(file: &[u8]) {
    let Ok(source) = crate::manifests::Source::read("file".to_owned(), file) else { return };
    let mut input = super::loader::load_sources(&[source], "default");
    input.check(jiff::Timestamp::UNIX_EPOCH);
    input.diagnostics.iter().for_each(|diagnostic| _ = diagnostic.render());
}
