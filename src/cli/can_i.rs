use serde_json::json;

use super::Answer;
use super::input::InputArgs;
use super::output::{self, BAD, Format, GOOD, paint, plain};
use super::question::QuestionArgs;
use crate::api::SubjectKind;
use crate::grants::{Asker, Catalog, SubjectId};

/// Say whether someone may do something, and why
///
/// The resources are all that counts: what they do not grant is no.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flowgrant can-i run \"Restart ledger\" --as alice@example.com -f access/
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
    #[command(flatten)]
    input: InputArgs,
    /// How to print the answer
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    let input = args.input.load()?;
    input.require_readable()?;
    let domain = input.domain(args.question.engine.as_deref())?;
    let view = domain.catalog.at(args.input.now());
    let subject = identify(&domain.catalog, args.asker.as_deref().unwrap_or("a member"))?;
    let also = args.groups.iter().map(|group| SubjectId::new(SubjectKind::Group, group)).collect();
    let holdings = view.holdings(&Asker { subject, also });
    let decision = args.question.resolve(view)?.put(view, &holdings);
    match args.output {
        Format::Json => output::print_json(&json!({
            "allowed": decision.allowed,
            "engine": domain.name,
            "subject": {"kind": holdings.subject.kind, "name": holdings.subject.name},
            "because": decision.because,
        }))?,
        Format::Text => {
            let word = if decision.allowed { paint(GOOD, "yes") } else { paint(BAD, "no") };
            let reasons = decision.because.iter().map(|because| format!("  {}", plain(because)));
            output::print(&[word].into_iter().chain(reasons).collect::<Vec<_>>().join("\n"))?;
        }
    }
    Ok(decision.allowed.into())
}

/// A name is a service user's if the resources use it as one.
fn identify(catalog: &Catalog, name: &str) -> anyhow::Result<SubjectId> {
    let kinds = [SubjectKind::User, SubjectKind::ServiceUser];
    if let Some(explicit) =
        kinds.iter().find_map(|kind| Some(SubjectId::new(*kind, name.strip_prefix(&format!("{kind}:"))?)))
    {
        return Ok(explicit);
    }
    let (named, [user, service_user]) = (catalog.subjects(), kinds.map(|kind| SubjectId::new(kind, name)));
    match (named.contains(&user), named.contains(&service_user) || catalog.grant_of(name).is_some()) {
        (true, true) => {
            anyhow::bail!("{name} is both a user and a service user: write --as User:{name} or --as ServiceUser:{name}")
        }
        (false, true) => Ok(service_user),
        (_, false) => Ok(user),
    }
}
