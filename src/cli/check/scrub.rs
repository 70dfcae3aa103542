//! Redacts the findings of the `check` command, so that they can go into a bug report.
//!
//! A finding may include a message from MASV, which may quote anything. So only *plain* words are
//! kept, as [`is_plain`] defines them.

const REDACTED: &str = "REDACTED";
/// Lists the prefixes of the settings that a finding's advice may name, as in `timeouts.stall`.
const SECTIONS: [&str; 4] = ["broker.", "files.", "timeouts.", "intercept."];
/// Lists the characters that may surround a word without being part of it.
const PUNCTUATION: &str = "\"'`\\()[]<>,.;:!?";

// A word that is longer than its limit could be an id or a signature.
const MAX_NUMBER_BYTES: usize = 10;
const MAX_WORD_BYTES: usize = 20;
const MAX_WORD_WITH_DIGITS_BYTES: usize = 8;

/// Redacts every occurrence of the `sensitive` strings, such as known secrets or ids.
pub(super) fn redact_strings(text: &str, sensitive: &[String]) -> String {
    let mut text = text.to_owned();
    for string in sensitive {
        text = text.replace(string, REDACTED);
    }
    text
}

/// Redacts each word that could be an address, a path, an id or a signature.
pub(super) fn redact_unusual_words(text: &str) -> String {
    let words: Vec<_> = text.split(' ').map(redact_unless_plain).collect();
    words.join(" ")
}

/// Redacts a word unless it is plain, and keeps the punctuation around it.
fn redact_unless_plain(word: &str) -> String {
    let bare = word.trim_matches(|character| PUNCTUATION.contains(character));
    if is_plain(bare) {
        word.to_owned()
    } else {
        word.replace(bare, REDACTED)
    }
}

/// Returns whether `word` is a short number, a route's pattern, a setting's name or an ordinary
/// word.
fn is_plain(word: &str) -> bool {
    let is_number = word.len() <= MAX_NUMBER_BYTES && word.parse::<f64>().is_ok();
    // A pattern such as `/v1/transfers/{transfer}` has a name in braces where a real path has an
    // id.
    let is_route = word.starts_with("/v1/") && word.ends_with('}');
    if is_number || is_route {
        return true;
    }
    // A word with a dot is redacted below, because it could be a host name. A setting such as
    // `timeouts.stall` must be kept, so only the part after its section is judged.
    let name = SECTIONS
        .iter()
        .find_map(|section| word.strip_prefix(section))
        .unwrap_or(word);
    // Ids and signatures tend to have digits, so a word with a digit must be shorter.
    let has_digit = name.contains(|character: char| character.is_ascii_digit());
    let max_bytes = if has_digit {
        MAX_WORD_WITH_DIGITS_BYTES
    } else {
        MAX_WORD_BYTES
    };
    let is_word_character =
        |character: char| character.is_alphanumeric() || "-_'".contains(character);
    name.len() <= max_bytes && name.chars().all(is_word_character)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_ids_and_signatures_go_and_advice_stays() {
        let advice = "MASV answered 403 (\"not allowed\") after 1.5 s. Raise timeouts.stall, or \
            add [[routes]] for /v1/transfers/{transfer}.";
        assert_eq!(redact_unusual_words(advice), advice);
        for private in [
            "me@example.com",
            "https://a.test/x?X-Amz-Signature=ab",
            "bucket.s3.test",
            "192.0.2.1:443",
            "2001:db8::1",
            "01JABCDEFGHJKMNPQRSTVWXYZ0",
            "/home/someone/key",
            "eyJh.eyJl.c2ln",
            "id=7",
        ] {
            assert_eq!(
                redact_unusual_words(&format!("no (\"{private}\").")),
                "no (\"REDACTED\")."
            );
        }
    }
}
