//! Against the real Keep.

mod fixture;

pub use fixture::Keep;

contract!(Keep);
