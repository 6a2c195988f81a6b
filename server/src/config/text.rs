//! Reading the text files that people write.

use std::path::Path;

use anyhow::{Context, bail};
use encoding_rs::{Encoding, UTF_8};

/// A text file as editors save it: in UTF-8, or with a byte-order mark in UTF-16, and with any line
/// ends. What is neither becomes U+FFFD. Also gives the encoding, and whether that has happened.
pub(crate) fn read_lossily(path: &Path) -> anyhow::Result<(String, &'static Encoding, bool)> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let (text, encoding, is_malformed) = UTF_8.decode(&bytes);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    Ok((text, encoding, is_malformed))
}

/// Like [`read_lossily`], but a legacy code page is refused, since guessing could change a password.
pub(crate) fn read_text(path: &Path) -> anyhow::Result<String> {
    let (text, encoding, is_malformed) = read_lossily(path)?;
    if is_malformed || text.contains('\0') {
        let line = text.lines().position(|line| line.contains(['\u{fffd}', '\0'])).unwrap_or(0) + 1;
        bail!(
            "{}, line {line}: the text is not valid {}; save the file as UTF-8",
            path.display(),
            encoding.name()
        );
    }
    Ok(text)
}

/// A secret that has a file to itself. The line end is not part of it.
pub(crate) fn read_secret(path: &Path) -> anyhow::Result<String> {
    match read_text(path)?.trim_end_matches('\n') {
        "" => bail!("{} is empty", path.display()),
        secret => Ok(secret.to_owned()),
    }
}

/// The hint to add to an error about `wrong`, if one of the `known` words is close to it.
pub(crate) fn suggestion<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> Option<String> {
    let scored = known.map(|word| (strsim::jaro_winkler(&wrong.to_lowercase(), word), word));
    let (score, nearest) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (score > 0.7).then(|| format!("did you mean `{nearest}`?"))
}
