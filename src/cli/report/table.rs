//! The report as CSV. A row with a verb is access. Rows without one list what is orphaned, is unmanaged or was not seen.

use crate::api::{UnmanagedItem, UnmanagedKind};
use crate::cli::output::plain;
use crate::review::Report;

const HEADER: [&str; 11] = [
    "engine",
    "subject_kind",
    "subject",
    "workflow_kind",
    "workflow",
    "workflow_id",
    "verb",
    "basis",
    "policy",
    "runs_as",
    "because",
];

pub fn csv(report: &Report) -> anyhow::Result<String> {
    // Without a byte-order mark, Excel reads UTF-8 as the local code page.
    let mut table =
        csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer("\u{feff}".as_bytes().to_vec());
    table.write_record(HEADER)?;
    for grant in report.matrix.grants() {
        let (subject, workflow) = (grant.subject, grant.workflow);
        let fields = [
            &report.engine,
            &subject.kind.to_string(),
            &subject.name,
            workflow.kind,
            &workflow.name,
            workflow.id.as_deref().unwrap_or_default(),
            grant.verb.as_str(),
            grant.basis.mark().unwrap_or("declared"),
            &workflow.policy.as_ref().map(ToString::to_string).unwrap_or_default(),
            workflow.runs_as.as_deref().unwrap_or_default(),
            &grant.because.join("; "),
        ];
        table.write_record(fields.map(inert))?;
    }
    for it in report.orphans.iter().flatten() {
        let basis = if it.co_owners.is_empty() { "orphaned" } else { "only co-owners left" };
        let because = format!("its owner {}", it.cause);
        let fields = [&report.engine, "User", &it.owner, &it.kind, &it.name, &it.id, "", basis, "", "", &because];
        table.write_record(fields.map(inert))?;
    }
    let mut remark = |subject: &str, workflow: &str, basis: &str, text: &str| {
        table.write_record([&report.engine, "", subject, "", workflow, "", "", basis, "", "", text].map(inert))
    };
    for item @ UnmanagedItem { kind, name, .. } in report.unmanaged.iter().flat_map(|unmanaged| &unmanaged.items) {
        let (subject, workflow) =
            if *kind == UnmanagedKind::Workflow { ("", name.as_str()) } else { (name.as_str(), "") };
        remark(subject, workflow, "unmanaged", &item.to_string())?;
    }
    let of_unmanaged = report.unmanaged.iter().flat_map(|unmanaged| &unmanaged.unseen).cloned();
    for gap in report.unseen.gaps.iter().map(ToString::to_string).chain(of_unmanaged) {
        remark("", "", "not seen", &gap)?;
    }
    let of_unmanaged = report.unmanaged.iter().flat_map(|unmanaged| &unmanaged.caveats);
    for caveat in report.unseen.caveats.iter().chain(of_unmanaged.filter(|it| !report.unseen.caveats.contains(it))) {
        remark("", "", "caveat", caveat)?;
    }
    Ok(String::from_utf8(table.into_inner()?)?)
}

/// Puts an apostrophe before text that starts like a formula, which a spreadsheet would otherwise run, even in quotes.
fn inert(text: &str) -> String {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    format!("{}{}", if is_formula { "'" } else { "" }, plain(text))
}
