use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;

const TOKEN: &str = "tok/en.\u{e9}";

/// Of a listed token and of its id.
type Keys = (&'static str, &'static str);
/// Keys that stand out are found another way than those that do not.
const SITES: [Keys; 3] = [("key", "id"), ("token", "id"), ("token", "key")];

/// Names each token by its place and id.
struct Namer;

impl TokenHandler for Namer {
    fn is_token(&self, text: &str) -> bool {
        text == TOKEN
    }

    fn replace(&mut self, found: Found, handle: &mut Vec<u8>) -> bool {
        let place = match found.place {
            Place::Site(_) => "site",
            Place::AccessToken => "access",
            Place::PackageToken => "package",
            Place::UserToken => "user",
        };
        handle.extend(name(place, found.id).bytes());
        true
    }
}

fn name(place: &str, id: Option<&str>) -> String {
    format!("<{place} {}>", id.map_or(0, str::len))
}

fn conceal<'a>(pieces: impl IntoIterator<Item = &'a [u8]>, redacts: bool) -> Result<String, Reason> {
    conceal_at(SITES[0], pieces, redacts)
}

fn conceal_at<'a>(
    (key, id): Keys,
    pieces: impl IntoIterator<Item = &'a [u8]>,
    redacts: bool,
) -> Result<String, Reason> {
    let site: Site = toml::from_str(&format!("at = 'records[*].{key}'\nid = '{id}'\nkind = 'management'")).unwrap();
    let (mut concealer, mut output) = (Concealer::new(Some([site].into()), redacts, true), Vec::new());
    for piece in pieces {
        output.extend(concealer.push(Bytes::copy_from_slice(piece), &mut Namer).map_err(|failure| failure.reason)?);
    }
    output.extend(concealer.finish(&mut Namer).map_err(|failure| failure.reason)?);
    Ok(String::from_utf8_lossy(&output).into_owned())
}

/// A string, and which of its characters are written as escapes, one bit each.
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
    let keys = ["access_token", "package_token", "token", "id", "package_id", "records", "key", "a\"\\", "{"];
    let key = (select(keys.to_vec()).prop_map(str::to_owned), escapes());
    let text = prop_oneof![Just(TOKEN.to_owned()), "[a-c\"\\\\{}\\[\\],:\n\u{1F3AC}]{0,20}"];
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
    prop_oneof![tree.clone(), prop::collection::vec(tree, 0..4).prop_map(listed)]
}

fn spelled((text, escapes): &Text) -> String {
    let letter = |(index, letter): (usize, char)| match letter {
        _ if escapes >> (index % 16) & 1 == 1 => {
            letter.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04X}")).collect()
        }
        '"' | '\\' => format!("\\{letter}"),
        '/' if *escapes > 0 => "\\/".into(),
        '\n' => "\\n".into(),
        _ => letter.to_string(),
    };
    format!("\"{}\"", text.chars().enumerate().map(letter).collect::<String>())
}

/// The rules, stated on the tree. `path` has `*` for an array's item, and `beside` is the object's members.
fn handle_for(site: Keys, text: &str, path: &[&str], beside: &[(Text, Json)]) -> Option<String> {
    let unlisted = path.iter().enumerate().rev().find_map(|(depth, key)| match *key {
        "access_token" => Some(("access", "id")),
        "package_token" => Some(("package", "package_id")),
        "token" if depth == 0 => Some(("user", "")),
        _ => None,
    });
    let (place, id_key) = match path {
        ["records", "*", key] if *key == site.0 => Some(("site", site.1)).filter(|_| !text.is_empty()),
        _ => unlisted.filter(|_| text == TOKEN),
    }?;
    let id = beside.iter().find_map(|((key, _), value)| match value {
        Json::Text((id, _)) if key == id_key && !id.is_empty() && !(id == TOKEN && is_wrapped(path)) => Some(&**id),
        _ => None,
    });
    Some(name(place, id))
}

/// Whether the object that holds this value is itself under a token's key.
fn is_wrapped(path: &[&str]) -> bool {
    let above = &path[..path.len() - 1];
    above.first() == Some(&"token") || above.iter().any(|key| matches!(*key, "access_token" | "package_token"))
}

/// Concealed, if there is a `site`.
fn written(json: &Json, path: &[&str], beside: &[(Text, Json)], site: Option<Keys>) -> String {
    let inner = |value, step, beside| written(value, &[path, &[step]].concat(), beside, site);
    match json {
        Json::Other(text) => text.to_string(),
        Json::Text(text) => {
            let handle = site.and_then(|site| handle_for(site, &text.0, path, beside));
            handle.map_or_else(|| spelled(text), |handle| format!("\"{handle}\""))
        }
        Json::Array(items) => {
            format!("[{}]", items.iter().map(|item| inner(item, "*", &[])).collect::<Vec<_>>().join(" ,"))
        }
        Json::Object(members) => {
            let all =
                members.iter().map(|(key, value)| format!("{} :\t{}", spelled(key), inner(value, &key.0, members)));
            format!("{{{}\r\n}}", all.collect::<Vec<_>>().join(","))
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_token_survives_and_every_other_byte_does(
        json in json(),
        site in select(&SITES),
        cut: Index,
        size in 1..9usize,
    ) {
        let (input, expected) = (written(&json, &[], &[], None), written(&json, &[], &[], Some(site)));
        prop_assert!(serde_json::from_str::<serde_json::Value>(&input).is_ok());
        prop_assert!(!has_no_token_key(input.as_bytes()) || input.contains("records") || input == expected);
        let (start, rest) = input.as_bytes().split_at(cut.index(input.len()));
        prop_assert_eq!(&conceal_at(site, [start, rest], false).unwrap(), &expected);
        prop_assert_eq!(&conceal_at(site, input.as_bytes().chunks(size), false).unwrap(), &expected);
    }

    #[test]
    fn text_that_is_no_json_comes_out_the_same_however_it_is_split(
        text in r#"([{}\[\],:"\\ x]|"id"|"access_token"|"tok/en\.é"|"records":\[\{"key":|"secret"){0,30}"#,
        redacts: bool,
    ) {
        prop_assert_eq!(conceal(text.as_bytes().chunks(1), redacts), conceal([text.as_bytes()], redacts));
    }
}

#[test]
fn the_id_may_stand_before_or_after_its_token_but_not_in_another_object() {
    let input = r#"{"id":"x","records":[{"id":"ab","key":"t"},{"key":"t","of":{"id":"x"},"id":"abc"},{"key":"t"}]}"#;
    let expected = r#"{"id":"x","records":[{"id":"ab","key":"<site 2>"},{"key":"<site 3>","of":{"id":"x"},"id":"abc"},{"key":"<site 0>"}]}"#;
    assert_eq!(conceal([input.as_bytes()], false).unwrap(), expected);
}

#[test]
fn keys_and_escapes_are_read_alike_at_every_place_in_a_block() {
    for site in SITES {
        for padding in (0..130).map(|length| "x".repeat(length)) {
            let reply = |listed: &str, unlisted: &str| {
                let (key, id) = site;
                format!(
                    r#"{{"records":[{{"a":"{padding}\\\"{{\\","{key}":"{listed}","b":"\"","{id}":"abc",
                    "c":{{"\u0061ccess_toke\u006e":"{unlisted}","id":5,"d":"no id","id":"ab"}}}}]}}"#
                )
            };
            let concealed = conceal_at(site, [reply("t", TOKEN).as_bytes()], false).unwrap();
            assert_eq!(concealed, reply("<site 3>", "<access 2>"));
        }
    }
}

#[test]
fn a_missing_comma_lets_no_token_through() {
    let reply = |token| format!(r#"{{"access_token":"old" "{token}","name":"{TOKEN}"}}"#);
    assert_eq!(conceal([reply(TOKEN).as_bytes()], false).unwrap(), reply("<access 0>"));
}

#[test]
fn redacting_blanks_secrets_and_cuts_them_from_urls() {
    let input =
        r#"{"download_secret":"s","Access_Code":["c"],"url":"https://x/l?secret=s&a=1","name":"top secret=yes"}"#;
    let expected =
        r#"{"download_secret":"","Access_Code":[""],"url":"https://x/l?secret=&a=1","name":"top secret=yes"}"#;
    assert_eq!(conceal(input.as_bytes().chunks(3), true).unwrap(), expected);
}

#[test]
fn what_cannot_be_checked_is_an_error() {
    let far_from_its_id = format!(r#"{{"records":[{{"key":"t","notes":"{}"#, "x".repeat(MAX_HELD_BYTES));
    for input in [&"[".repeat(257), r#"{"access_token":"tok/e"#, &far_from_its_id] {
        assert_eq!(conceal(input.as_bytes().chunks(1 << 16), false), Err(Reason::ReplyNotConcealable));
    }
    let long_but_harmless = format!(r#"{{"notes":"{}"}}"#, "x".repeat(MAX_HELD_BYTES + 1));
    assert!(conceal(long_but_harmless.as_bytes().chunks(1 << 16), false).unwrap() == long_but_harmless);
}
