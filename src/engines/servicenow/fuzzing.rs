//! What must hold of the parsers of an encoded query and of a playbook's permissions, whatever the text.

use super::permission::{Document, Names};
use super::query;
use crate::plan::Values;

/// # Panics
///
/// If a query means something else once it is printed again, or a list that is emptied keeps an entry.
pub fn check_columns(text: &str) {
    query::columns_of(text);
    if let Some(alternatives) = query::parse(text) {
        let terms = |all: &Vec<_>| all.iter().flat_map(query::term).collect::<Vec<_>>().join("^");
        let printed = alternatives.iter().map(terms).collect::<Vec<_>>().join("^NQ");
        assert_eq!(query::parse(&printed), Some(alternatives));
    }
    let names = Names::from([((super::model::ROLE, "1".to_owned()), super::model::ADMIN.to_owned())]);
    let emptied = Document::parse(text).rewritten(&names, &Values::new(), &[], "1");
    assert_eq!(Document::parse(&emptied).entries(&names), Values::new());
}
