use serde_json::json;

use super::Answer;
use super::output::{self, BAD, DOUBTFUL, Format, GOOD, paint, plain};
use super::question::QuestionArgs;
use super::{can_i_list, unseen};
use crate::api::SubjectKind;
use crate::grants::{Asker, SubjectId, View};
use crate::review::{AccessReader, Live, Unseen};

/// Say whether someone may do something, and why
///
/// Without --live the resources are all that counts: what they do not grant is no. With it, the engine has the last
/// word, and a yes that the resources do not account for is marked as unmanaged. A no says what might still allow it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flowgrant can-i run \"Restart ledger\" --as alice@example.com -f access/
  flowgrant can-i edit \"Restart ledger\" --as alice@example.com --live
  flowgrant can-i use payments-bot --as alice@example.com --as-group payments-sre
  flowgrant can-i automation:workflows:write --as sam@example.com --with automation:workflow-type=SIMPLE
  flowgrant can-i --list --as alice@example.com --live")]
#[command(mut_arg("action", |arg| arg.required(false).required_unless_present("list")))]
pub struct Args {
    #[command(flatten)]
    question: QuestionArgs,
    /// List all that the subject has on every Engine, each with the resource, file and line that gives it
    #[arg(long, conflicts_with_all = ["action", "with", "workflow_type"])]
    list: bool,
    /// The user or service user who asks. If both have the name, write User:NAME or ServiceUser:NAME
    #[arg(long = "as", value_name = "NAME", required_unless_present = "groups")]
    asker: Option<String>,
    /// A group that they are in. Repeat it for more
    #[arg(long = "as-group", value_name = "NAME")]
    groups: Vec<String>,
    /// How to print the answer
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    if args.list {
        return can_i_list::run(&args.question, args.output, &|view, reader, live| args.asker(view, reader, live));
    }
    args.question.inquire(|inquiry| {
        let asker = args.asker(inquiry.view, inquiry.engine_input.product.access_reader, inquiry.live.as_ref())?;
        let ruling = inquiry.question.put(inquiry.view, &asker, inquiry.live.as_ref());
        let mut unseen = if ruling.is_certain_yes() {
            Unseen::nothing(inquiry.live.is_some())
        } else {
            inquiry.unseen(Some(&asker))
        };
        unseen.gaps.extend(ruling.unknown.clone());
        match args.output {
            Format::Json => {
                let answer = json!({
                    "allowed": ruling.allowed,
                    "basis": ruling.basis,
                    "engine": inquiry.engine_input.name,
                    "subject": {"kind": asker.subject.kind, "name": asker.subject.name},
                    "because": ruling.because,
                });
                unseen::print_json(&answer, &unseen)?;
            }
            Format::Text => {
                let mut word = if ruling.allowed { paint(GOOD, "yes") } else { paint(BAD, "no") };
                word.extend(ruling.basis.mark().map(|mark| paint(DOUBTFUL, format!(" ({mark})"))));
                let reasons = ruling.because.iter().map(|because| format!("  {}", plain(because)));
                let lines: Vec<_> = [word].into_iter().chain(reasons).chain(unseen::lines(&unseen)).collect();
                output::print(&lines.join("\n"))?;
            }
        }
        Ok(ruling.allowed.into())
    })
}

impl Args {
    fn asker(&self, view: View<'_>, reader: &dyn AccessReader, live: Option<&Live<'_>>) -> anyhow::Result<Asker> {
        let subject = match (&self.asker, self.groups.first()) {
            (Some(name), _) => identify(view, reader, live, name)?,
            (None, Some(group)) if live.is_some() => SubjectId::new(SubjectKind::Group, group),
            (None, _) => SubjectId::new(SubjectKind::User, "a member"),
        };
        let mut also: Vec<_> = self.groups.iter().map(|group| SubjectId::new(SubjectKind::Group, group)).collect();
        if live.is_none() {
            also.extend(also.clone().iter().chain([&subject]).flat_map(|it| reader.other_names(it)));
        }
        Ok(Asker { subject, also })
    }
}

/// A name is a service user's if the resources or the engine use it as one.
fn identify(
    view: View<'_>,
    reader: &dyn AccessReader,
    live: Option<&Live<'_>>,
    name: &str,
) -> anyhow::Result<SubjectId> {
    let kinds = [SubjectKind::User, SubjectKind::ServiceUser];
    if let Some(explicit) =
        kinds.iter().find_map(|kind| Some(SubjectId::new(*kind, name.strip_prefix(&format!("{kind}:"))?)))
    {
        return Ok(explicit);
    }
    let (named, [user, service_user]) = (view.catalog.subjects(), kinds.map(|kind| SubjectId::new(kind, name)));
    let [person, machine] = [&user, &service_user].map(|it| live.and_then(|live| live.person(view, it)));
    if let Some((account, _)) = person.zip(machine).filter(|(person, machine)| person.subject == machine.subject) {
        return Ok(account.subject.clone());
    }
    let is_named = |it: &SubjectId| named.contains(it) || view.catalog.grant_of(&it.name).is_some();
    let is_service_user =
        machine.is_some() || is_named(&service_user) || reader.other_names(&service_user).iter().any(is_named);
    match (person.is_some() || named.contains(&user), is_service_user) {
        (true, true) => {
            anyhow::bail!("{name} is both a user and a service user: write --as User:{name} or --as ServiceUser:{name}")
        }
        (false, true) => Ok(service_user),
        (_, false) => Ok(user),
    }
}
