use serde::Serialize;
use serde_json::json;

use super::Answer;
use super::output::{self, DOUBTFUL, Format, STRONG, counted, paint, plain};
use super::question::{Inquiry, QuestionArgs};
use crate::api::SubjectKind;
use crate::review::{MemberIndex, Question, Ruling};

/// List everyone who may do something, and why
///
/// Without --live the resources are all that counts. The exit code is 1 if nobody may.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flowgrant who-can run \"Restart ledger\" -f access/
  flowgrant who-can edit \"Restart ledger\" --live
  flowgrant who-can use payments-bot
  flowgrant who-can storage:logs:read -o json")]
pub struct Args {
    #[command(flatten)]
    question: QuestionArgs,
    /// How to print the answer
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Serialize)]
struct Row {
    kind: SubjectKind,
    name: String,
    #[serde(flatten)]
    ruling: Ruling,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    args.question.inquire(|inquiry| {
        let (allowed, lacking): (Vec<Row>, Vec<Row>) = rows(inquiry).partition(|row| row.ruling.allowed);
        let unseen = inquiry.unseen.as_deref();
        if matches!(inquiry.question, Question::Workflow { policy: None, .. }) && unseen.is_none() {
            output::note("note: no policy governs this workflow");
        }
        match args.output {
            Format::Json => {
                let mut answer = json!({"engine": inquiry.engine_input.name, "subjects": allowed, "lacking": lacking});
                if let Some(unseen) = unseen {
                    answer["unseen"] = json!([unseen]);
                }
                output::print_json(&answer)?;
            }
            Format::Text => {
                let mut lines: Vec<String> = allowed.iter().flat_map(describe).collect();
                lines.push(if allowed.is_empty() { "nobody".to_owned() } else { counted(allowed.len(), "subject") });
                lines.extend(unseen.map(|unseen| format!("Not seen: {}", plain(unseen))));
                lines.extend((!lacking.is_empty()).then(|| "\nNamed for it, but lacking something:".to_owned()));
                lines.extend(lacking.iter().flat_map(describe));
                output::print(&lines.join("\n"))?;
            }
        }
        Ok((!allowed.is_empty()).into())
    })
}

/// A row for each subject who is allowed, or whom the resources name for it without that being enough.
fn rows(Inquiry { view, question, live, .. }: &Inquiry<'_>) -> impl Iterator<Item = Row> {
    let named = MemberIndex::subjects_of(&[view.catalog]);
    let askers = if let Some(live) = live { live.everyone(*view, named) } else { named };
    askers.into_iter().filter_map(|asker| {
        let ruling = question.put(*view, &asker, live.as_ref());
        let is_meant = ruling.is_notable() || question.names(&view.holdings(&asker));
        is_meant.then_some(Row { kind: asker.subject.kind, name: asker.subject.name, ruling })
    })
}

fn describe(Row { kind, name, ruling }: &Row) -> Vec<String> {
    let mark = ruling.basis.mark().map(|mark| format!(" {}", paint(DOUBTFUL, format!("({mark})"))));
    let heading = format!("{kind} {}{}", paint(STRONG, name), mark.unwrap_or_default());
    [heading].into_iter().chain(ruling.because.iter().map(|because| format!("  {}", plain(because)))).collect()
}
