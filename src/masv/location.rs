//! Describes where MASV puts a token, or the URL of a blueprint, in a JSON reply. A *blueprint* is
//! a pre-signed request to storage.
//!
//! The route table writes such a location as a path like `records[*].access_token`.

use serde::Deserialize;
use serde_json::Value;

use super::TokenKind;
use super::reply::FoundToken;

/// Stands for every item of an array, as in `records[*].access_token`.
const EACH_ITEM: &str = "[*]";

/// Holds one step of a path into a JSON value.
#[derive(Clone, Debug, PartialEq)]
pub enum JsonStep {
    /// Selects the member of an object that has this key.
    Key(String),
    /// Selects every item of an array, and is written `[*]`.
    Each,
}

/// Says where a reply holds tokens of one kind.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "LocationSettings")]
pub struct TokenLocation {
    /// Holds the location as the route table writes it.
    pub at: String,
    /// Leads from the top of the reply to the token. The last step is always a key.
    pub steps: Vec<JsonStep>,
    pub kind: TokenKind,
    /// Names the JSON key that holds the id of the token's package or transfer, such as
    /// `package_id`. That key is in the same object as the token.
    pub id_key: String,
}

/// Holds a token's location as it is written, before it is checked.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LocationSettings {
    at: String,
    kind: TokenKind,
    /// Gives [`TokenLocation::id_key`], whose default is `id`.
    id: Option<String>,
}

impl TryFrom<LocationSettings> for TokenLocation {
    type Error = String;

    fn try_from(LocationSettings { at, kind, id }: LocationSettings) -> Result<Self, String> {
        let steps = parse_location(&at).ok_or_else(|| {
            format!("{at:?} must name a key, as in \"access_token\" or \"records[*].access_token\"")
        })?;
        Ok(Self {
            at,
            steps,
            kind,
            id_key: id.unwrap_or_else(|| "id".to_owned()),
        })
    }
}

/// Holds the steps from the top of a reply to the URL of a blueprint.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct BlueprintLocation(pub Vec<JsonStep>);

impl TryFrom<String> for BlueprintLocation {
    type Error = String;

    fn try_from(at: String) -> Result<Self, String> {
        parse_location(&at)
            .map(Self)
            .ok_or_else(|| format!("{at:?} must name a key, as in \"url\" or \"[*].url\""))
    }
}

/// Parses a written location. Returns `None` if the location does not end with a key, or if it uses
/// other JSONPath syntax than `[*]`.
fn parse_location(at: &str) -> Option<Vec<JsonStep>> {
    let mut steps = Vec::new();
    for piece in at.split('.') {
        // A piece is an optional key, followed by one `[*]` for each level of nested arrays.
        let key = piece.trim_end_matches(EACH_ITEM);
        if !key.is_empty() {
            steps.push(JsonStep::Key(key.to_owned()));
        }
        let array_depth = (piece.len() - key.len()) / EACH_ITEM.len();
        steps.extend(std::iter::repeat_n(JsonStep::Each, array_depth));
    }
    let ends_with_key = matches!(steps.last(), Some(JsonStep::Key(_)));
    let has_other_syntax = steps
        .iter()
        .any(|step| matches!(step, JsonStep::Key(key) if key.contains(['[', ']', '*', '$'])));
    if !ends_with_key || has_other_syntax {
        return None;
    }
    Some(steps)
}

impl TokenLocation {
    /// Returns each token that `reply` holds at this location.
    pub fn find(&self, reply: &Value) -> Vec<FoundToken> {
        // The pattern always matches, because `parse_location` makes the last step a key.
        let Some((JsonStep::Key(token_key), steps_to_object)) = self.steps.split_last() else {
            return Vec::new();
        };
        // Following all steps but the last gives the objects that may hold a token.
        let mut objects = vec![reply];
        for step in steps_to_object {
            objects = match step {
                JsonStep::Key(key) => objects
                    .into_iter()
                    .filter_map(|value| value.get(key))
                    .collect(),
                JsonStep::Each => objects
                    .into_iter()
                    .filter_map(Value::as_array)
                    .flatten()
                    .collect(),
            };
        }
        let mut tokens = Vec::new();
        for object in objects {
            if let Some(secret) = object[token_key].as_str() {
                tokens.push(FoundToken {
                    kind: self.kind,
                    id: object[&self.id_key].as_str().map(str::to_owned),
                    secret: secret.to_owned(),
                });
            }
        }
        tokens
    }
}
