//! The ordinary ways to write one and the same word.

/// Each counts only where its meaning is among the choices.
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

/// The choice that `written` means, whatever its letter case and separators.
pub(super) fn choose(written: &str, choices: &[&'static str]) -> Option<&'static str> {
    let written = letters(written);
    let synonym = SYNONYMS
        .iter()
        .find(|(_, synonyms)| synonyms.contains(&written.as_str()));
    let exact = choices.iter().find(|choice| letters(choice) == written);
    exact
        .or_else(|| {
            choices
                .iter()
                .find(|choice| synonym.is_some_and(|(meaning, _)| meaning == *choice))
        })
        .copied()
}

/// Returns the word in lower case and without separators, which is the same for all its ordinary spellings.
pub fn letters(word: &str) -> String {
    word.to_lowercase().replace(['-', '_', ' '], "")
}

/// `Log-Format` is `log_format`. The names of accounts are the user's own, and stay as they are.
pub(super) fn canonical_key(parent: &str, key: &str) -> String {
    if parent == "accounts" {
        key.to_owned()
    } else {
        key.to_lowercase().replace('-', "_")
    }
}

/// The known key that is at most `max_edits` typing mistakes away.
pub(super) fn closest(key: &str, known: &[&'static str], max_edits: usize) -> Option<&'static str> {
    let distances = known
        .iter()
        .map(|candidate| (strsim::damerau_levenshtein(key, candidate), *candidate));
    distances
        .filter(|(distance, _)| *distance <= max_edits)
        .min()
        .map(|(_, candidate)| candidate)
}

/// What is inside one pair of quotes. A Docker env file passes them on as part of the value.
pub(super) fn inside_quotes(text: &str) -> Option<&str> {
    let inside = |quote: char| {
        text.strip_prefix(quote)?
            .strip_suffix(quote)
            .filter(|inner| !inner.contains(quote))
    };
    inside('"').or_else(|| inside('\''))
}
