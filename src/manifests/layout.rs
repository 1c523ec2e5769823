//! Where each part of a value is in its file.

/// A line and a column in a file. Both count from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub line: u32,
    pub column: u32,
}

/// The shape of a value, with where each part starts. A field starts at its key.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    pub(super) position: Position,
    /// The field's name. Empty for an item of a list.
    pub(super) name: Box<str>,
    pub(super) children: Box<[Layout]>,
}

impl Layout {
    pub(super) fn new(position: Position, children: Vec<Self>) -> Self {
        Self { position, name: Box::default(), children: children.into() }
    }

    /// Makes this the layout of the field `name`, whose key is at `position`.
    pub(super) fn named(self, name: &str, position: Position) -> Self {
        Self { position, name: name.into(), ..self }
    }

    /// The position of a path such as `spec.access[0].name`, or of as much of it as exists.
    pub fn position_of(&self, path: &str) -> Position {
        let mut node = self;
        for step in path.split(['.', '[']).filter(|step| !step.is_empty()) {
            let child = match step.strip_suffix(']') {
                Some(index) => index.parse().ok().and_then(|index: usize| node.children.get(index)),
                None => node.children.iter().find(|child| &*child.name == step),
            };
            let Some(child) = child else { break };
            node = child;
        }
        node.position
    }

    pub(super) fn into_field(self, name: &str) -> Self {
        self.into_items().find(|child| &*child.name == name).unwrap_or_default()
    }

    pub(super) fn into_items(self) -> impl Iterator<Item = Self> {
        self.children.into_iter()
    }
}
