//! Bytes to text. An encoding is taken from a byte-order mark, and never guessed.

use anyhow::bail;
use encoding_rs::{Encoding, UTF_8};

pub fn to_text(bytes: Vec<u8>) -> anyhow::Result<String> {
    let text = match Encoding::for_bom(&bytes) {
        Some((encoding, mark)) if encoding != UTF_8 => {
            match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
                Some(text) => text.into_owned(),
                None => bail!("it is marked as {}, and is not", encoding.name()),
            }
        }
        _ => String::from_utf8(bytes).or_else(|error| {
            let line = error.as_bytes()[..error.utf8_error().valid_up_to()].split(|byte| *byte == b'\n').count();
            bail!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    if text.contains('\0') {
        bail!("it has NUL bytes, as UTF-16 without a byte-order mark and UTF-32 have; save the file as UTF-8");
    }
    // Files that were joined with `cat` have a mark at the start of each.
    let text =
        if text.contains('\u{feff}') { text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n") } else { text };
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}
