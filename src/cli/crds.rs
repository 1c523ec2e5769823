use super::{Answer, output};
use crate::api::{Kind, crds};

/// Print the CustomResourceDefinitions
#[derive(clap::Args)]
#[command(after_help = "Example:\n  flowgrant crds | kubectl apply --server-side -f -")]
pub struct Args {
    /// Print only this kind's
    #[arg(ignore_case = true, value_parser = Kind::ALL.map(Kind::as_str))]
    kind: Option<String>,
    /// How to print them
    #[arg(short, long, default_value = "yaml", value_parser = ["yaml", "json"])]
    output: String,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    let wanted = Kind::ALL
        .into_iter()
        .filter(|kind| args.kind.as_ref().is_none_or(|wanted| wanted.eq_ignore_ascii_case(kind.as_str())));
    let definitions: Vec<_> = wanted.map(crds::definition).collect();
    if args.output == "json" {
        output::print_json(&serde_json::json!({"apiVersion": "v1", "kind": "List", "items": definitions}))?;
    } else {
        output::print(&definitions.iter().map(serde_yaml::to_string).collect::<Result<Vec<_>, _>>()?.join("---\n"))?;
    }
    Ok(Answer::Yes)
}
