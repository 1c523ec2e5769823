mod table;

use std::io::IsTerminal;

use anyhow::{bail, ensure};
use clap::ValueEnum;

use super::Answer;
use super::input_args::InputArgs;
use super::output;
use super::progress::Progress;
use super::remote::RemoteArgs;
use crate::grants::View;
use crate::plan::{Observed, unmanaged};
use crate::review::{Live, Report};

/// Write an access review: one HTML page that works offline, or CSV
///
/// The page has a searchable matrix of subjects and workflows, the role graph, escalation paths, unmanaged access,
/// drift, consent gaps, and coming starts and expiries. The CSV has one row for each subject, workflow and verb. Each
/// form says what it could not see.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flowgrant report -f access/ > review.html
  flowgrant report --live --engine keep > review.html
  flowgrant report --live -o csv > review.csv")]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
    /// The Engine to review, if there are several
    #[arg(long)]
    engine: Option<String>,
    /// Review the engine's own people and workflows, and mark the grants that were made outside Git
    #[arg(long)]
    live: bool,
    #[command(flatten)]
    remote: RemoteArgs,
    /// The form of the report
    #[arg(short, long, value_enum, default_value_t = Format::Html)]
    output: Format,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Html,
    Csv,
    Json,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    if args.output == Format::Html && std::io::stdout().is_terminal() {
        bail!("the report is a web page: send it to a file, as with > review.html");
    }
    let (input, now) = (args.input.load()?, args.input.now());
    input.require_readable()?;
    let engine_input = input.engine_input(args.engine.as_deref())?;
    let (observed, plan) = if args.live {
        super::block_on(async {
            let mut remote = args.remote.access_reader(&args.input, engine_input).await?;
            let plan = remote.plan(engine_input, now).await?;
            Ok((Some(remote.observed), plan))
        })?
    } else {
        ensure!(
            engine_input.catalog.entries().next().is_some() || engine_input.published_unmanaged.is_some(),
            "Engine {} has no resources; use --live",
            engine_input.name
        );
        (None, engine_input.plan(&Observed::assumed(), now))
    };

    let progress = Progress::of("working out who may do what");
    let access_reader = engine_input.product.access_reader;
    let live = observed.as_ref().map(|observed| Live::new(access_reader, observed));
    let mut report =
        Report::new(&engine_input.name, View::of(&engine_input.catalog, now), access_reader, &plan, live.as_ref());
    report.drift = report.drift.or_else(|| engine_input.published_drift.clone());
    report.unmanaged = match observed.as_ref().map(|observed| engine_input.planner(observed, now)) {
        Some(planner) => Some(unmanaged(planner.cx, planner.engine)),
        None => engine_input.published_unmanaged.clone(),
    };
    let text = match args.output {
        Format::Html => html(&report)?,
        Format::Csv => table::csv(&report)?,
        Format::Json => serde_json::to_string(&report)?,
    };
    drop(progress);
    output::print(&text)?;
    Ok(Answer::Yes)
}

/// The HTML report. Its script builds the page from embedded JSON, and only ever sets text. The JSON has no `<`, which
/// could end its element early.
fn html(report: &Report) -> anyhow::Result<String> {
    let script = [include_str!("page.js"), include_str!("matrix.js"), include_str!("graph.js")].concat();
    let page = include_str!("page.html").replacen("/*STYLE*/", include_str!("page.css"), 1);
    let data = serde_json::to_string(report)?.replace('<', "\\u003c");
    Ok(page.replacen("/*SCRIPT*/", &script, 1).replacen("/*DATA*/", &data, 1))
}
