//! The ownership marker: the text that flowgrant writes on an object that it creates, to recognise it later.
//!
//! Objects in engines carry these texts already, so no form of the marker can ever change.

/// The marker where it need not say whom the object was made for. The longer forms start with it.
pub const PLAIN: &str = "Managed by flowgrant";

/// The marker of an object that was made for one namespace.
pub fn for_namespace(namespace: &str) -> String {
    format!("{PLAIN} for {namespace}")
}

/// The namespace in a text that [`for_namespace`] made, and `None` for any other text.
pub fn namespace_in(text: &str) -> Option<&str> {
    text.strip_prefix(PLAIN)?.strip_prefix(" for ")
}

/// A marker that repeats the object's name, so that the object is still recognised after someone renames it.
#[derive(Debug, PartialEq)]
pub struct NamedMarker<'a> {
    pub name: &'a str,
    pub namespace: &'a str,
}

impl<'a> NamedMarker<'a> {
    pub fn text(&self, environment: &str) -> String {
        format!("{PLAIN} as {} for {} in {environment}", self.name, self.namespace)
    }

    /// `None` unless `text` is a marker for this environment. Several environments can share one set of objects.
    pub fn parse(text: &'a str, environment: &str) -> Option<Self> {
        let rest = text.strip_prefix(PLAIN)?.strip_prefix(" as ")?.strip_suffix(environment)?.strip_suffix(" in ")?;
        rest.rsplit_once(" for ").map(|(name, namespace)| Self { name, namespace })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_keeps_its_stored_text_and_is_not_taken_for_another() {
        let named = NamedMarker { name: "a for b", namespace: "team" };
        let texts = [PLAIN.to_owned(), for_namespace("team"), named.text("prod")];
        assert_eq!(
            texts,
            [
                "Managed by flowgrant",
                "Managed by flowgrant for team",
                "Managed by flowgrant as a for b for team in prod"
            ]
        );
        assert_eq!(texts.each_ref().map(|text| namespace_in(text)), [None, Some("team"), None]);
        assert_eq!(texts.each_ref().map(|text| NamedMarker::parse(text, "prod")), [None, None, Some(named)]);
    }
}
