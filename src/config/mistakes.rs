//! Saying where a bad setting came from and what is wrong with it, without quoting its value.

use figment::error::Kind;

pub(super) fn closest(key: &str, known: &[&'static str]) -> Option<&'static str> {
    let distances =
        known.iter().map(|candidate| (strsim::damerau_levenshtein(&key.to_lowercase(), candidate), *candidate));
    distances.filter(|(distance, _)| *distance <= 2).min().map(|(_, candidate)| candidate)
}

pub(super) fn describe(error: &figment::Error) -> String {
    let cause = match &error.kind {
        Kind::UnknownField(key, known) => match closest(key, known) {
            Some(meant) => format!("there is no such setting. Did you mean {meant}?"),
            None => format!(
                "there is no such setting here. Top-level settings go above the first section, and credentials under \
                 [accounts.default]. Here there are: {}",
                known.join(", ")
            ),
        },
        Kind::UnknownVariant(_, known) => format!("it must be one of: {}", known.join(", ")),
        Kind::InvalidType(_, expected) | Kind::InvalidValue(_, expected) => match expected.as_str() {
            "a string" | "path string" => "it must be text in quotes".into(),
            "a sequence" => {
                "it must be a list, as in [\"…\"], or a section in double brackets, as in [[clients]]".into()
            }
            "a nonzero usize" => "it must be a whole number above zero".into(),
            "a boolean" => "it must be true or false".into(),
            section if section.starts_with("struct ") || section == "a map" => {
                "it must be a section with settings in it".into()
            }
            other => format!("it must be {other}"),
        },
        Kind::MissingField(key) => format!("{key} is missing"),
        Kind::Message(message) => message.clone(),
        _ => "its value does not fit".into(),
    };
    let step = |step: &String| step.parse::<usize>().map_or(format!(".{step}"), |index| format!("[{}]", index + 1));
    let key: String = error.path.iter().map(step).collect();
    let source = error.metadata.as_ref().map_or("settings", |metadata| &metadata.name);
    format!("{source}: {}: {cause}", key.trim_start_matches('.').escape_debug())
}
