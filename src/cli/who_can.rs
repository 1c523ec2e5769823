use serde::Serialize;
use serde_json::json;

use super::output::{self, DOUBTFUL, Format, STRONG, counted, paint, plain};
use super::question::{Inquiry, QuestionArgs};
use super::{Answer, unseen};
use crate::api::SubjectKind;
use crate::review::{Basis, MemberIndex, Question, Ruling, Unseen, anyone};

/// List everyone who may do something, and why
///
/// Without --live the resources are all that counts. What the answer could not see is said with it. The exit code is 1
/// if nobody may, and 2 if --live finds nobody for certain and cannot rule everyone out.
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

#[derive(Default)]
struct Rows {
    allowed: Vec<Row>,
    /// Those whom the resources name for it without that being enough.
    lacking: Vec<Row>,
    /// Those whom the resources do not allow, and of whom the engine does not show enough.
    undecided: Vec<Row>,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    args.question.inquire(|inquiry| {
        let mut unseen = inquiry.unseen(None);
        let rows = rows(inquiry, &mut unseen);
        if matches!(inquiry.question, Question::Workflow { policy: None, .. }) && unseen.is_live {
            output::note("note: no policy governs this workflow");
        }
        match args.output {
            Format::Json => {
                let Rows { allowed, lacking, undecided } = &rows;
                let engine = &inquiry.engine_input.name;
                let answer = json!({"engine": engine, "subjects": allowed, "lacking": lacking, "undecided": undecided});
                unseen::print_json(&answer, &unseen)?;
            }
            Format::Text => output::print(&text(&rows, &unseen))?,
        }
        Ok(if rows.allowed.iter().any(|row| row.ruling.is_certain_yes()) {
            Answer::Yes
        } else if rows.allowed.is_empty() && (unseen.is_complete() || !unseen.is_live) {
            Answer::No
        } else {
            Answer::Unknown
        })
    })
}

/// Puts the question for everyone, and adds to `unseen` why it has no answer for some.
fn rows(Inquiry { view, question, live, .. }: &Inquiry<'_>, unseen: &mut Unseen) -> Rows {
    let mut askers = MemberIndex::subjects_of(&[view.catalog]);
    if let Some(live) = live {
        let is_public = live.for_anyone(question.ask()).is_some_and(|decision| decision.allowed);
        askers = is_public.then(anyone).into_iter().chain(live.everyone(*view, askers)).collect();
    }
    let mut rows = Rows::default();
    for asker in askers {
        let mut ruling = question.put(*view, &asker, live.as_ref());
        if ruling.unknown.is_some() && live.as_ref().is_some_and(|live| live.has_identity(*view, &asker.subject)) {
            unseen.gaps.extend(ruling.unknown.clone());
            ruling = ruling.or_undecided();
        }
        let list = match ruling.basis {
            _ if ruling.allowed => &mut rows.allowed,
            Basis::Unknown => &mut rows.undecided,
            _ if ruling.is_notable() || question.names(&view.holdings(&asker)) => &mut rows.lacking,
            _ => continue,
        };
        list.push(Row { kind: asker.subject.kind, name: asker.subject.name, ruling });
    }
    rows
}

fn text(Rows { allowed, lacking, undecided }: &Rows, unseen: &Unseen) -> String {
    let mut lines: Vec<String> = allowed.iter().flat_map(describe).collect();
    lines.push(match allowed.len() {
        0 => unseen::none_found("nobody", unseen),
        count if unseen.gaps.is_empty() => counted(count, "subject"),
        count => format!("{}, and there may be more", counted(count, "subject")),
    });
    lines.extend(unseen::lines(unseen));
    for (heading, rows) in [("May be allowed too:", undecided), ("Named for it, but lacking something:", lacking)] {
        lines.extend((!rows.is_empty()).then(|| format!("\n{heading}")));
        lines.extend(rows.iter().flat_map(describe));
    }
    lines.join("\n")
}

fn describe(Row { kind, name, ruling }: &Row) -> Vec<String> {
    let mark = ruling.basis.mark().map(|mark| format!(" {}", paint(DOUBTFUL, format!("({mark})"))));
    let heading = format!("{kind} {}{}", paint(STRONG, name), mark.unwrap_or_default());
    [heading].into_iter().chain(ruling.because.iter().map(|because| format!("  {}", plain(because)))).collect()
}
