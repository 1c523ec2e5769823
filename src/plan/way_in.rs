//! The access that a revocation leaves.

/// A key, a session, a group or a global right through which someone keeps what a revocation was to take.
#[derive(Debug)]
pub enum WayIn {
    /// The engine shows it, so a later reading tells when it has gone. The text is a whole sentence.
    Seen(String),
    /// It may exist, and no read can tell, as with a session.
    Possible(String),
}
