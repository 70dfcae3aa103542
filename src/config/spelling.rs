//! Tolerates the ways in which people write the keys and values of settings: letter case,
//! separators, synonyms and quotes. Also finds the key that a misspelt key resembles.

/// Pairs each standard word with its synonyms. A synonym applies only where its standard word is a
/// valid choice, so `none` means `off` only for a setting that accepts `off`.
const SYNONYMS: [(&str, &[&str]); 14] = [
    ("on", &["enabled", "enable", "y"]),
    ("off", &["disabled", "disable", "n", "none"]),
    ("read-only", &["read", "ro"]),
    ("download", &["downloader", "downloads"]),
    ("upload", &["uploader", "uploads"]),
    ("manage", &["manager", "management"]),
    ("admin", &["administrator"]),
    ("conceal", &["concealed", "hide", "hidden"]),
    ("reveal", &["revealed", "show"]),
    ("text", &["plain", "txt"]),
    ("json", &["jsonl", "ndjson"]),
    ("error", &["err"]),
    ("warn", &["warning"]),
    ("info", &["information"]),
];

/// Returns the choice that `written` means, ignoring letter case and separators, or `None` if no
/// choice fits. An exact match wins over a synonym.
pub(super) fn choose(written: &str, choices: &[&'static str]) -> Option<&'static str> {
    let written = normalize_word(written);
    if let Some(exact) = choices
        .iter()
        .find(|choice| normalize_word(choice) == written)
    {
        return Some(exact);
    }
    let (standard_word, _) = SYNONYMS
        .iter()
        .find(|(_, synonyms)| synonyms.contains(&written.as_str()))?;
    choices
        .iter()
        .find(|choice| *choice == standard_word)
        .copied()
}

/// Returns the word in lower case and without separators, so that all its ordinary spellings
/// compare equal.
pub fn normalize_word(word: &str) -> String {
    word.to_lowercase().replace(['-', '_', ' '], "")
}

/// Returns the canonical spelling of a key in the section `parent`, such as `log_format` for
/// `Log-Format`. The user chooses the names of accounts, so those names stay as they are.
pub(super) fn canonical_key(parent: &str, key: &str) -> String {
    if parent == "accounts" {
        key.to_owned()
    } else {
        key.to_lowercase().replace('-', "_")
    }
}

/// Returns the known key that is closest to `key`, if it is at most `max_edits` typing mistakes
/// away.
pub(super) fn closest(key: &str, known: &[&'static str], max_edits: usize) -> Option<&'static str> {
    let distances = known
        .iter()
        .map(|candidate| (strsim::damerau_levenshtein(key, candidate), *candidate));
    distances
        .filter(|(distance, _)| *distance <= max_edits)
        .min()
        .map(|(_, candidate)| candidate)
}

/// Returns the text inside one pair of quotes. Returns `None` if the text is not quoted, or if the
/// same quote also occurs inside, as in `"a","b"`.
pub(super) fn inside_quotes(text: &str) -> Option<&str> {
    let inside = |quote: char| {
        let inner = text.strip_prefix(quote)?.strip_suffix(quote)?;
        if inner.contains(quote) {
            None
        } else {
            Some(inner)
        }
    };
    inside('"').or_else(|| inside('\''))
}

/// Removes the spaces and then one pair of quotes around `text`. Docker's env files keep such
/// spaces and quotes as part of a variable's value.
pub(super) fn trim_and_unquote(text: &str) -> &str {
    let trimmed = text.trim();
    inside_quotes(trimmed).unwrap_or(trimmed)
}
