//! The versions that engines report of themselves.

/// The leading numbers of a version such as `3.8.1rc2`.
pub fn numbers(version: &str) -> Vec<u32> {
    let leading = version.split(|c: char| !c.is_ascii_digit() && c != '.').next().unwrap_or_default();
    leading.split('.').map_while(|number| number.parse().ok()).collect()
}

/// A version as it may be shown, whatever else the server has put in that text.
pub fn shown(version: &str) -> String {
    version.chars().take_while(|c| c.is_ascii_alphanumeric() || ".+-".contains(*c)).take(32).collect()
}
