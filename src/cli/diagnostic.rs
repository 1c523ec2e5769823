//! A problem or a warning, at its place in a file.

use std::fmt::Write;
use std::sync::Arc;

use serde::Serialize;

use super::output::{BAD, DOUBTFUL, FAINT, paint, plain};
use crate::api::{Key, Reason};
use crate::grants::{Findings, Problem};
use crate::manifests::{Origin, Position, Source, Unreadable};

const MAX_EXCERPT_WIDTH: usize = 120;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Debug, Serialize)]
pub struct Diagnostic {
    pub severity: Severity,
    /// The reason of an error. `None` for a warning.
    pub reason: Option<Reason>,
    pub message: String,
    pub resource: Option<Key>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub column: Option<u32>,
    pub field: Option<String>,
    pub suggestion: Option<String>,
    #[serde(skip)]
    source: Option<Arc<Source>>,
}

impl From<Unreadable> for Diagnostic {
    fn from(unreadable: Unreadable) -> Self {
        Self::error(None, unreadable.problem).at(&unreadable.source, unreadable.position)
    }
}

impl Diagnostic {
    fn error(resource: Option<&Key>, problem: Problem) -> Self {
        Self {
            severity: Severity::Error,
            reason: Some(problem.reason),
            message: problem.message,
            resource: resource.cloned(),
            file: None,
            line: None,
            column: None,
            field: Some(problem.path).filter(|path| !path.is_empty()),
            suggestion: problem.help,
            source: None,
        }
    }

    fn at(self, source: &Arc<Source>, position: Position) -> Self {
        Self {
            file: Some(source.name.clone()),
            line: Some(position.line),
            column: Some(position.column),
            source: Some(source.clone()),
            ..self
        }
    }

    /// One diagnostic for each of a resource's findings. `origin` is `None` for a resource from the cluster.
    pub fn all(resource: &Key, origin: Option<&Origin>, findings: Findings) -> impl Iterator<Item = Self> {
        let warnings = findings.warnings.into_iter().map(|warning| {
            let problem = Problem::new(Reason::InvalidSpec, warning.path, warning.message);
            Self { severity: Severity::Warning, reason: None, ..Self::error(Some(resource), problem) }
        });
        findings.problems.into_iter().map(|problem| Self::error(Some(resource), problem)).chain(warnings).map(
            move |diagnostic| match origin {
                Some(origin) => {
                    let position = origin.layout.position_of(diagnostic.field.as_deref().unwrap_or("spec"));
                    diagnostic.at(&origin.source, position)
                }
                None => diagnostic,
            },
        )
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    /// `file:line: message`, on one line.
    pub fn brief(&self) -> String {
        let place = self.file.as_ref().zip(self.line).map(|(file, line)| format!("{file}:{line}"));
        let place = place.or_else(|| self.resource.as_ref().map(Key::to_string)).unwrap_or_default();
        format!("{place}: {}", self.message)
    }

    /// In the manner of a compiler: the message, the line with a mark under the field, and a suggestion.
    pub fn render(&self) -> String {
        let (style, label) =
            self.reason.map_or((DOUBTFUL, "warning".to_owned()), |reason| (BAD, format!("error[{reason}]")));
        let mut text = format!("{}: {}\n", paint(style, label), plain(&self.message));
        let gutter = " ".repeat(self.line.map_or(1, |line| line.to_string().len()));
        let place = self
            .file
            .iter()
            .zip(self.line)
            .zip(self.column)
            .map(|((file, line), column)| format!("{file}:{line}:{column}"));
        let place: Vec<String> =
            place.chain(self.resource.iter().map(Key::to_string)).chain(self.field.clone()).collect();
        _ = writeln!(text, "{gutter}{} {}", paint(FAINT, "-->"), plain(place.join(", ")));
        if let Some((line, before, rest)) = self.excerpt() {
            let bar = paint(FAINT, "|");
            let marked = rest.split([',', '}', '#']).next().unwrap_or_default().trim_end().chars().count().max(1);
            _ = writeln!(text, "{} {bar} {before}{rest}", paint(FAINT, line));
            _ = writeln!(
                text,
                "{gutter} {bar} {}{}",
                " ".repeat(before.chars().count()),
                paint(style, "^".repeat(marked))
            );
        }
        if let Some(suggestion) = &self.suggestion {
            _ = writeln!(text, "{gutter} {} {}", paint(FAINT, "= help:"), plain(suggestion));
        }
        text
    }

    /// The line's number, and its text before and from the column. A long line, as in JSON, is cut around it.
    fn excerpt(&self) -> Option<(u32, String, String)> {
        let (number, column) = (self.line?, (self.column? as usize).saturating_sub(1));
        let line = self.source.as_ref()?.line(number as usize)?;
        let skipped = column.saturating_sub(MAX_EXCERPT_WIDTH / 2);
        let before: String = line.chars().skip(skipped).take(column - skipped).collect();
        let rest: String = line.chars().skip(column).take(MAX_EXCERPT_WIDTH - (column - skipped)).collect();
        Some((number, plain(before), plain(rest)))
    }
}
