//! Tests the scanner and the echo filter, mostly against a simple model and on input that is split
//! at random.

use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::context::TokenPlace;
use super::scanner::{MAX_HELD_BYTES, Replacer};
use super::*;
use crate::masv::TokenLocation;

const TOKEN: &str = "tok/en.\u{e9}";

/// Names the key of a listed token, and the key of the id beside it.
#[derive(Clone, Copy, Debug)]
struct Keys {
    token: &'static str,
    id: &'static str,
}

const LOCATIONS: [Keys; 3] = [
    Keys {
        token: "key",
        id: "id",
    },
    Keys {
        token: "token",
        id: "id",
    },
    Keys {
        token: "token",
        id: "key",
    },
];

/// Replaces each token with the name of its place and the length of its id.
struct Namer;

impl Replacer for Namer {
    fn note_blueprint(&mut self, url: &str) {
        panic!("{url} is at no blueprint's place");
    }

    fn replace(&mut self, place: TokenPlace, _: &str, id: Option<&str>) -> Option<String> {
        let place = match place {
            TokenPlace::Listed(_) => "listed",
            TokenPlace::AccessToken => "access",
            TokenPlace::PackageToken => "package",
            TokenPlace::UserToken => "user",
            TokenPlace::OtherToken => "other",
        };
        Some(name(place, id))
    }
}

fn name(place: &str, id: Option<&str>) -> String {
    format!("<{place} {}>", id.map_or(0, str::len))
}

fn conceal<'a>(
    pieces: impl IntoIterator<Item = &'a [u8]>,
    redact: Redact,
) -> Result<String, Reason> {
    conceal_at(LOCATIONS[0], pieces, redact)
}

/// Runs `pieces` through a scanner whose route lists a token in each item of `records`.
fn conceal_at<'a>(
    Keys { token, id }: Keys,
    pieces: impl IntoIterator<Item = &'a [u8]>,
    redact: Redact,
) -> Result<String, Reason> {
    let location = format!("at = 'records[*].{token}'\nid = '{id}'\nkind = 'management'");
    let location: TokenLocation = toml::from_str(&location).unwrap();
    let mut scanner = Scanner::new([location].into(), redact, DeclaredType::Json);
    let mut output = Vec::new();
    for piece in pieces {
        let released = scanner.push(piece, false, &mut Namer);
        output.extend(released.map_err(|failure| failure.reason)?);
    }
    let rest = scanner.push(b"", true, &mut Namer);
    output.extend(rest.map_err(|failure| failure.reason)?);
    Ok(String::from_utf8_lossy(&output).into_owned())
}

/// Holds a string, and a bit mask that says which of its characters are written as escapes.
type Text = (String, u16);

#[derive(Clone, Debug)]
enum Json {
    Other(&'static str),
    Text(Text),
    Array(Vec<Json>),
    Object(Vec<(Text, Json)>),
}

fn json() -> impl Strategy<Value = Json> {
    let escapes = || prop_oneof![Just(0), any::<u16>()];
    let keys = [
        "access_token",
        "package_token",
        "token",
        "id",
        "package_id",
        "records",
        "key",
        "a\"\\",
        "{",
    ];
    let key = (select(keys.to_vec()).prop_map(str::to_owned), escapes());
    let text = prop_oneof![
        Just(TOKEN.to_owned()),
        "[a-c\"\\\\{}\\[\\],:\n\u{1F3AC}]{0,20}"
    ];
    let leaf = prop_oneof![
        1 => select(vec!["null", "-1.50e+3", "true"]).prop_map(Json::Other),
        4 => (text, escapes()).prop_map(Json::Text),
    ];
    let tree = leaf.prop_recursive(4, 40, 5, move |inner| {
        prop_oneof![
            1 => prop::collection::vec(inner.clone(), 0..4).prop_map(Json::Array),
            2 => prop::collection::vec((key.clone(), inner), 0..6).prop_map(Json::Object),
        ]
    });
    let listed = |items| Json::Object(vec![(("records".into(), 0), Json::Array(items))]);
    prop_oneof![
        tree.clone(),
        prop::collection::vec(tree, 0..4).prop_map(listed)
    ]
}

/// Writes a string as JSON, with the escapes that its mask asks for.
fn spelled((text, escapes): &Text) -> String {
    let letter = |(index, letter): (usize, char)| match letter {
        _ if escapes >> (index % 16) & 1 == 1 => letter
            .encode_utf16(&mut [0; 2])
            .iter()
            .map(|unit| format!("\\u{unit:04X}"))
            .collect(),
        '"' | '\\' => format!("\\{letter}"),
        '/' if *escapes > 0 => "\\/".into(),
        '\n' => "\\n".into(),
        _ => letter.to_string(),
    };
    format!(
        "\"{}\"",
        text.chars().enumerate().map(letter).collect::<String>()
    )
}

/// Returns the handle that the string `text` should become, or `None` if it is not a token.
///
/// This function states the scanner's rules on the JSON tree. `path` has `*` for an array's item,
/// and `beside` holds the members of the object that contains the string.
fn handle_for(listed: Keys, text: &str, path: &[&str], beside: &[(Text, Json)]) -> Option<String> {
    let unlisted = path
        .iter()
        .enumerate()
        .rev()
        .find_map(|(depth, key)| match *key {
            "access_token" => Some(("access", "id")),
            "package_token" => Some(("package", "package_id")),
            "token" if depth == 0 => Some(("user", "")),
            _ => None,
        });
    let (place, id_key) = match path {
        ["records", "*", key] if *key == listed.token => Some(("listed", listed.id)),
        _ => unlisted,
    }
    .filter(|_| !text.is_empty())?;
    let id = beside.iter().find_map(|((key, _), value)| match value {
        Json::Text((id, _)) if key == id_key && !id.is_empty() && !is_wrapped(path) => Some(&**id),
        _ => None,
    });
    Some(name(place, id))
}

/// Returns whether the object that holds this value is itself under a token's key.
fn is_wrapped(path: &[&str]) -> bool {
    let above = &path[..path.len() - 1];
    above.first() == Some(&"token")
        || above
            .iter()
            .any(|key| matches!(*key, "access_token" | "package_token"))
}

/// Writes `json` as text. If `listed` is given, the tokens are replaced as the scanner should
/// replace them.
fn written(json: &Json, path: &[&str], beside: &[(Text, Json)], listed: Option<Keys>) -> String {
    let inner = |value, step, beside| written(value, &[path, &[step]].concat(), beside, listed);
    match json {
        Json::Other(text) => text.to_string(),
        Json::Text(text) => {
            let handle = listed.and_then(|listed| handle_for(listed, &text.0, path, beside));
            handle.map_or_else(|| spelled(text), |handle| format!("\"{handle}\""))
        }
        Json::Array(items) => {
            format!(
                "[{}]",
                items
                    .iter()
                    .map(|item| inner(item, "*", &[]))
                    .collect::<Vec<_>>()
                    .join(" ,")
            )
        }
        Json::Object(members) => {
            let all = members.iter().map(|(key, value)| {
                format!("{} :\t{}", spelled(key), inner(value, &key.0, members))
            });
            format!("{{{}\r\n}}", all.collect::<Vec<_>>().join(","))
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_token_survives_and_every_other_byte_does(
        json in json(),
        listed in select(&LOCATIONS),
        cut: Index,
        size in 1..9usize,
    ) {
        let input = written(&json, &[], &[], None);
        let expected = written(&json, &[], &[], Some(listed));
        prop_assert!(serde_json::from_str::<serde_json::Value>(&input).is_ok());
        let scanner = Scanner::new([].into(), Redact::Nothing, DeclaredType::Json);
        let can_skip = scanner.can_skip(input.as_bytes());
        prop_assert!(!can_skip || input.contains("records") || input == expected);
        let (start, rest) = input.as_bytes().split_at(cut.index(input.len()));
        let in_two_pieces = conceal_at(listed, [start, rest], Redact::Nothing);
        prop_assert_eq!(&in_two_pieces.unwrap(), &expected);
        let in_small_pieces = conceal_at(listed, input.as_bytes().chunks(size), Redact::Nothing);
        prop_assert_eq!(&in_small_pieces.unwrap(), &expected);
    }

    #[test]
    fn text_that_is_no_json_comes_out_the_same_however_it_is_split(
        text in r#"([{}\[\],:"\\ x]|"id"|"access_token"|"tok/en\.é"|"records":\[\{"key":|"secret"){0,30}"#,
        redacts: bool,
    ) {
        let redact = if redacts { Redact::Secrets } else { Redact::Nothing };
        let byte_by_byte = conceal(text.as_bytes().chunks(1), redact);
        prop_assert_eq!(byte_by_byte, conceal([text.as_bytes()], redact));
    }
}

#[test]
fn the_id_may_stand_before_or_after_its_token_but_not_in_another_object() {
    let input = r#"{"id":"x","records":[{"id":"ab","key":"t"},{"key":"t","of":{"id":"x"},"id":"abc"},{"key":"t"}]}"#;
    let expected = r#"{"id":"x","records":[{"id":"ab","key":"<listed 2>"},{"key":"<listed 3>","of":{"id":"x"},"id":"abc"},{"key":"<listed 0>"}]}"#;
    assert_eq!(
        conceal([input.as_bytes()], Redact::Nothing).unwrap(),
        expected
    );
}

#[test]
fn a_missing_comma_or_a_stray_backslash_lets_no_token_through() {
    let reply = |token| format!(r#"{{"access_token":"{token}" \"{token}","name":"{TOKEN}"}}"#);
    assert_eq!(
        conceal([reply(TOKEN).as_bytes()], Redact::Nothing).unwrap(),
        reply("<access 0>")
    );
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn an_echo_is_replaced_in_each_spelling_however_it_is_split(
        parts in prop::collection::vec(
            select(vec!["a/b+cdefghij", "a\\/b+cdefghij", "a%2Fb%2Bcdefghij", "a/b", "a", "x"]),
            0..8,
        ),
        size in 1..20usize,
    ) {
        let secret = http::HeaderValue::from_static("a/b+cdefghij");
        let mut filter = EchoFilter::new(Some(&secret), "<handle>");
        let input = parts.concat();
        let mut output = Vec::new();
        for piece in input.as_bytes().chunks(size) {
            output.extend(filter.push(piece.to_vec().into(), false));
        }
        output.extend(filter.push(Bytes::new(), true));
        let expected: String = parts
            .iter()
            .map(|part| if part.ends_with('j') { "<handle>" } else { part })
            .collect();
        prop_assert_eq!(String::from_utf8(output).unwrap(), expected);
    }
}

#[test]
fn redacting_blanks_secrets_and_cuts_them_from_urls() {
    let input = r#"{"download_secret":"s","Access_Code":["c"],"url":"https://x/l?secret=s&a=1","name":"top secret=yes"}"#;
    let expected = r#"{"download_secret":"","Access_Code":[""],"url":"https://x/l?secret=&a=1","name":"top secret=yes"}"#;
    assert_eq!(
        conceal(input.as_bytes().chunks(3), Redact::Secrets).unwrap(),
        expected
    );
}

#[test]
fn what_cannot_be_checked_is_an_error() {
    let far_from_its_id = format!(
        r#"{{"records":[{{"key":"t","notes":"{}"#,
        "x".repeat(MAX_HELD_BYTES)
    );
    for input in [
        &"[".repeat(257),
        r#"{"access_token":"tok/e"#,
        &far_from_its_id,
    ] {
        assert_eq!(
            conceal(input.as_bytes().chunks(1 << 16), Redact::Nothing),
            Err(Reason::ReplyNotConcealable)
        );
    }
    let long_but_harmless = format!(r#"{{"notes":"{}"}}"#, "x".repeat(MAX_HELD_BYTES + 1));
    assert!(
        conceal(
            long_but_harmless.as_bytes().chunks(1 << 16),
            Redact::Nothing
        )
        .unwrap()
            == long_but_harmless
    );
}

impl Replacer for Vec<String> {
    fn replace(&mut self, _: TokenPlace, _: &str, _: Option<&str>) -> Option<String> {
        None
    }

    fn note_blueprint(&mut self, url: &str) {
        self.push(url.to_owned());
    }
}

/// Returns the URLs that the scanner finds at the location `at`.
fn blueprints(at: &str, json: &str, piece_bytes: usize) -> Vec<String> {
    let mut scanner = Scanner::new([].into(), Redact::Nothing, DeclaredType::Json);
    let mut urls = Vec::new();
    scanner.blueprints = vec![at.to_owned().try_into().unwrap()];
    for piece in json.as_bytes().chunks(piece_bytes) {
        scanner.push(piece, false, &mut urls).unwrap();
    }
    urls
}

fn json_with_urls() -> impl Strategy<Value = serde_json::Value> {
    use serde_json::Value;
    let leaf = prop_oneof![
        Just(Value::Null),
        Just(Value::from(-1.5)),
        r"\PC{0,4}".prop_map(Value::from)
    ];
    leaf.prop_recursive(3, 24, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
            prop::collection::vec(("url|name|URL", inner), 0..4).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn blueprints_are_found_at_their_place_alone(
        items in prop::collection::vec(json_with_urls(), 0..6), piece_bytes in 1..40usize,
    ) {
        let expected: Vec<_> = items
            .iter()
            .filter_map(|item| Some(item["url"].as_str()?.to_owned()))
            .collect();
        let text = serde_json::Value::from(items).to_string();
        prop_assert_eq!(blueprints("[*].url", &text, piece_bytes), expected);
        prop_assert!(blueprints("url", &text, piece_bytes).is_empty());
    }
}

#[test]
fn a_jwt_under_another_key_is_concealed_wherever_the_reply_is_split() {
    let reply = br#"{"transfer_token":"e30.e30.c2ln","page_token":"a.b.c","secret_token":"plain"}"#;
    let expected = r#"{"transfer_token":"<other 0>","page_token":"a.b.c","secret_token":""}"#;
    for length in 1..reply.len() {
        assert_eq!(
            conceal(reply.chunks(length), Redact::Secrets).unwrap(),
            expected
        );
    }
}
