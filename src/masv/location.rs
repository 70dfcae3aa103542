//! The places in a JSON reply where MASV puts a token, or the URL of a blueprint.

use serde::Deserialize;
use serde_json::Value;

use super::TokenKind;

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Key(String),
    /// `[*]`: every item of an array.
    Each,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "LocationSettings")]
pub struct TokenLocation {
    pub at: String,
    /// From the top of the reply to the token. The last step is a key.
    pub steps: Vec<Step>,
    pub kind: TokenKind,
    /// The key beside the token that holds the id of its package or transfer.
    pub id: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LocationSettings {
    at: String,
    kind: TokenKind,
    id: Option<String>,
}

impl TryFrom<LocationSettings> for TokenLocation {
    type Error = String;

    fn try_from(LocationSettings { at, kind, id }: LocationSettings) -> Result<Self, String> {
        let steps = steps_to(&at).ok_or_else(|| {
            format!("{at:?} must name a key, as in \"access_token\" or \"records[*].access_token\"")
        })?;
        Ok(Self {
            at,
            steps,
            kind,
            id: id.unwrap_or_else(|| "id".to_owned()),
        })
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct BlueprintLocation(pub Vec<Step>);

impl TryFrom<String> for BlueprintLocation {
    type Error = String;

    fn try_from(at: String) -> Result<Self, String> {
        steps_to(&at)
            .map(Self)
            .ok_or_else(|| format!("{at:?} must name a key, as in \"url\" or \"[*].url\""))
    }
}

/// `None` unless `at` ends with a key.
fn steps_to(at: &str) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    for piece in at.split('.') {
        let key = piece.trim_end_matches("[*]");
        if !key.is_empty() {
            steps.push(Step::Key(key.to_owned()));
        }
        steps.extend(std::iter::repeat_n(
            Step::Each,
            (piece.len() - key.len()) / 3,
        ));
    }
    let is_plain =
        |step: &Step| !matches!(step, Step::Key(key) if key.contains(['[', ']', '*', '$']));
    (matches!(steps.last(), Some(Step::Key(_))) && steps.iter().all(is_plain)).then_some(steps)
}

impl TokenLocation {
    /// Each token at this location of `reply`, after the id that stands beside it.
    pub fn find<'a>(&self, reply: &'a Value) -> Vec<(Option<&'a str>, &'a str)> {
        let Some((Step::Key(key), parents)) = self.steps.split_last() else {
            return Vec::new();
        };
        let mut objects = vec![reply];
        for step in parents {
            objects = match step {
                Step::Key(key) => objects
                    .into_iter()
                    .filter_map(|value| value.get(key))
                    .collect(),
                Step::Each => objects
                    .into_iter()
                    .filter_map(Value::as_array)
                    .flatten()
                    .collect(),
            };
        }
        objects
            .into_iter()
            .filter_map(|object| Some((object[&self.id].as_str(), object[key].as_str()?)))
            .collect()
    }
}
