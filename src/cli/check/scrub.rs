//! Making a finding fit for a bug report. MASV's messages may quote anything, so only plain words stay.

const REDACTED: &str = "REDACTED";
const SECTIONS: [&str; 4] = ["broker.", "files.", "timeouts.", "intercept."];

pub(super) fn without<'a>(text: &str, hidden: impl IntoIterator<Item = &'a String>) -> String {
    hidden.into_iter().fold(text.to_owned(), |text, hidden| {
        text.replace(hidden, REDACTED)
    })
}

/// Replaces each word that could be an address, a path, an id or a signature.
pub(super) fn anonymous(text: &str) -> String {
    let scrub = |word: &str| match word.trim_matches(|letter| "\"'`\\()[]<>,.;:!?".contains(letter))
    {
        core if is_plain(core) => word.to_owned(),
        core => word.replace(core, REDACTED),
    };
    text.split(' ').map(scrub).collect::<Vec<_>>().join(" ")
}

fn is_plain(word: &str) -> bool {
    let is_number = word.len() < 11 && word.parse::<f64>().is_ok();
    let is_route = word.starts_with("/v1/") && word.ends_with('}');
    let name = SECTIONS
        .iter()
        .find_map(|section| word.strip_prefix(section))
        .unwrap_or(word);
    let limit = if name.contains(|letter: char| letter.is_ascii_digit()) {
        8
    } else {
        20
    };
    is_number
        || is_route
        || (name.len() <= limit
            && name
                .chars()
                .all(|letter| letter.is_alphanumeric() || "-_'".contains(letter)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_ids_and_signatures_go_and_advice_stays() {
        let advice = "MASV answered 403 (\"not allowed\") after 1.5 s. Raise timeouts.stall, or add [[routes]] for /v1/transfers/{transfer}.";
        assert_eq!(anonymous(advice), advice);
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
                anonymous(&format!("no (\"{private}\").")),
                "no (\"REDACTED\")."
            );
        }
    }
}
