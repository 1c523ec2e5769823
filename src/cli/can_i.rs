use serde_json::json;

use super::Answer;
use super::output::{self, BAD, DOUBTFUL, Format, GOOD, paint, plain};
use super::question::{Inquiry, QuestionArgs};
use crate::api::SubjectKind;
use crate::grants::{Asker, SubjectId};

/// Say whether someone may do something, and why
///
/// Without --live the resources are all that counts: what they do not grant is no. With it, the engine has the last
/// word, and a yes that the resources do not account for is marked as unmanaged.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flowgrant can-i run \"Restart ledger\" --as alice@example.com -f access/
  flowgrant can-i edit \"Restart ledger\" --as alice@example.com --live
  flowgrant can-i use payments-bot --as alice@example.com --as-group payments-sre
  flowgrant can-i automation:workflows:write --as sam@example.com --with automation:workflow-type=SIMPLE")]
pub struct Args {
    #[command(flatten)]
    question: QuestionArgs,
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
    args.question.inquire(|inquiry| {
        let subject = match (&args.asker, args.groups.first()) {
            (Some(name), _) => identify(inquiry, name)?,
            (None, Some(group)) if inquiry.live.is_some() => SubjectId::new(SubjectKind::Group, group),
            (None, _) => SubjectId::new(SubjectKind::User, "a member"),
        };
        let also = args.groups.iter().map(|group| SubjectId::new(SubjectKind::Group, group)).collect();
        let asker = Asker { subject, also };
        let ruling = inquiry.question.put(inquiry.view, &asker, inquiry.live.as_ref());
        match args.output {
            Format::Json => output::print_json(&json!({
                "allowed": ruling.allowed,
                "basis": ruling.basis,
                "engine": inquiry.engine_input.name,
                "subject": {"kind": asker.subject.kind, "name": asker.subject.name},
                "because": ruling.because,
            }))?,
            Format::Text => {
                let mut word = if ruling.allowed { paint(GOOD, "yes") } else { paint(BAD, "no") };
                word.extend(ruling.basis.mark().map(|mark| paint(DOUBTFUL, format!(" ({mark})"))));
                let reasons = ruling.because.iter().map(|because| format!("  {}", plain(because)));
                output::print(&[word].into_iter().chain(reasons).collect::<Vec<_>>().join("\n"))?;
            }
        }
        Ok(ruling.allowed.into())
    })
}

/// A name is a service user's if the resources or the engine use it as one.
fn identify(Inquiry { view, live, .. }: &Inquiry<'_>, name: &str) -> anyhow::Result<SubjectId> {
    let kinds = [SubjectKind::User, SubjectKind::ServiceUser];
    if let Some(explicit) =
        kinds.iter().find_map(|kind| Some(SubjectId::new(*kind, name.strip_prefix(&format!("{kind}:"))?)))
    {
        return Ok(explicit);
    }
    let (named, [user, service_user]) = (view.catalog.subjects(), kinds.map(|kind| SubjectId::new(kind, name)));
    let [person, machine] = [&user, &service_user].map(|it| live.as_ref().and_then(|live| live.person(*view, it)));
    if let Some((account, _)) = person.zip(machine).filter(|(person, machine)| person.subject == machine.subject) {
        return Ok(account.subject.clone());
    }
    let is_service_user = machine.is_some() || named.contains(&service_user) || view.catalog.grant_of(name).is_some();
    match (person.is_some() || named.contains(&user), is_service_user) {
        (true, true) => {
            anyhow::bail!("{name} is both a user and a service user: write --as User:{name} or --as ServiceUser:{name}")
        }
        (false, true) => Ok(service_user),
        (_, false) => Ok(user),
    }
}
