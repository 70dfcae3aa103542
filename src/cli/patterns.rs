//! Matches the patterns of `--exclude` and `--include` against the files of a *source*, which is a
//! file or folder that the command line names.
//!
//! Take the source `work/shoot`, which holds `day1/a.mov`. A pattern may match that file in these
//! ways:
//!
//! - `*.mov`, `day1/a.*` and `shoot/*/a.mov` match the file's name, its path below the source, and
//!   its path in the package.
//! - `work/shoot/day1/*` matches the path as it was typed. The folders above the source must be
//!   spelled out.
//! - `/day1/*.mov` and `/shoot/day1/*.mov` are anchored at the source, as in rsync. In them, `*`
//!   matches no slash.
//!
//! For `get`, the source is a package, which has no name that a pattern could spell out.

use std::path::Path;

use glob::{MatchOptions, Pattern, PatternError};

use crate::files::path;

/// Keeps `*` from matching a slash.
const WITHIN_ONE_FOLDER: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: false,
};

/// Holds one pattern from the command line.
#[derive(Clone)]
pub struct PathPattern(Pattern);

impl PathPattern {
    /// Parses a pattern. A leading `./` and a trailing `/` are ignored.
    pub fn parse(text: &str) -> Result<Self, PatternError> {
        let text = with_forward_slashes(text);
        Pattern::new(text.trim_start_matches("./").trim_end_matches('/')).map(Self)
    }
}

/// Says what the patterns are for, which decides whether a source's own name counts.
#[derive(Clone, Copy, PartialEq)]
pub enum PatternUse {
    Exclude,
    /// A pattern with no slash is not matched against a source folder's name. Otherwise
    /// `--include 'A*'` would send everything in a folder called `Archive`.
    Include,
}

/// Names a spelling of a file's path.
#[derive(Clone, Copy)]
enum Spelling {
    FileName,
    BelowSource,
    /// The path starts with the source's name.
    InPackage,
}

/// Matches several patterns against the paths of one source.
pub struct Matcher {
    rules: Vec<Rule>,
}

struct Rule {
    pattern: Pattern,
    spelling: Spelling,
    options: MatchOptions,
}

/// Describes a source to [`Matcher::new`].
pub struct SourceNames<'a> {
    pub as_typed: &'a Path,
    /// Holds the name that the source has in the package.
    pub name: &'a str,
    pub is_folder: bool,
}

impl Matcher {
    pub fn new(patterns: &[PathPattern], purpose: PatternUse, source: &SourceNames) -> Self {
        let mut matcher = Self { rules: Vec::new() };
        for PathPattern(pattern) in patterns {
            let text = pattern.as_str();
            let anywhere = MatchOptions::new();
            matcher.add(text, Spelling::FileName, anywhere);
            matcher.add(text, Spelling::BelowSource, anywhere);
            if purpose == PatternUse::Exclude || !source.is_folder || text.contains('/') {
                matcher.add(text, Spelling::InPackage, anywhere);
            }
            matcher.add_as_typed(text, source);
            if let Some(anchored) = text.strip_prefix('/') {
                matcher.add_anchored(anchored, source);
            }
        }
        matcher
    }

    /// Returns a matcher for paths that start below the source.
    fn below_source(patterns: &[PathPattern]) -> Self {
        let mut matcher = Self { rules: Vec::new() };
        for PathPattern(pattern) in patterns {
            let text = pattern.as_str();
            matcher.add(text, Spelling::FileName, MatchOptions::new());
            matcher.add(text, Spelling::BelowSource, MatchOptions::new());
            if let Some(anchored) = text.strip_prefix('/') {
                matcher.add(anchored, Spelling::BelowSource, WITHIN_ONE_FOLDER);
            }
        }
        matcher
    }

    /// Adds the rules for a pattern that spells out the source's path as it was typed.
    fn add_as_typed(&mut self, text: &str, source: &SourceNames) {
        let typed = source.as_typed.strip_prefix(".").unwrap_or(source.as_typed);
        let anywhere = MatchOptions::new();
        if let Some(rest) = after_folder(text, typed) {
            self.add(rest, Spelling::BelowSource, anywhere);
        }
        // A source such as `..` has no name of its own in the typed path.
        if typed.file_name().is_some()
            && let Some(rest) = typed.parent().and_then(|above| after_folder(text, above))
        {
            self.add(rest, Spelling::InPackage, anywhere);
        }
    }

    /// Adds the rules for a pattern that began with a slash, which `text` no longer has.
    fn add_anchored(&mut self, text: &str, source: &SourceNames) {
        if !source.is_folder {
            return self.add(text, Spelling::InPackage, WITHIN_ONE_FOLDER);
        }
        self.add(text, Spelling::BelowSource, WITHIN_ONE_FOLDER);
        if let Some(rest) = after_folder(text, Path::new(source.name)) {
            self.add(rest, Spelling::BelowSource, WITHIN_ONE_FOLDER);
        }
    }

    fn add(&mut self, text: &str, spelling: Spelling, options: MatchOptions) {
        // The rest of a valid pattern is invalid only if the cut was inside brackets. That cut was
        // then not at the end of a folder's name.
        if let Ok(pattern) = Pattern::new(text) {
            self.rules.push(Rule {
                pattern,
                spelling,
                options,
            });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// Returns whether a pattern matches the file or folder that has the path `in_package`.
    pub fn matches(&self, in_package: &str) -> bool {
        // The source itself has no slash in its path, and only that one spelling.
        let below_source = in_package.split_once('/').map(|(_, below)| below);
        self.matches_spellings(in_package, below_source)
    }

    fn matches_spellings(&self, in_package: &str, below_source: Option<&str>) -> bool {
        self.rules.iter().any(|rule| {
            let spelled = match rule.spelling {
                Spelling::FileName => below_source.map(|below| path::split(below).1),
                Spelling::BelowSource => below_source,
                Spelling::InPackage => Some(in_package),
            };
            spelled.is_some_and(|text| rule.pattern.matches_with(text, rule.options))
        })
    }
}

/// Chooses among the paths of a package that `get` fetches.
pub struct PackageFilter {
    exclude: Matcher,
    include: Matcher,
}

impl PackageFilter {
    pub fn new(exclude: &[PathPattern], include: &[PathPattern]) -> Self {
        Self {
            exclude: Matcher::below_source(exclude),
            include: Matcher::below_source(include),
        }
    }

    /// Returns whether the file or folder at `path` is to be fetched.
    pub fn chooses(&self, path: &str) -> bool {
        let is_included = self.include.is_empty() || matches_or_lies_in(&self.include, path);
        is_included && !self.excludes(path)
    }

    pub fn excludes(&self, path: &str) -> bool {
        matches_or_lies_in(&self.exclude, path)
    }
}

/// Returns whether a pattern matches `path` or a folder above it.
fn matches_or_lies_in(matcher: &Matcher, path: &str) -> bool {
    let path = path.trim_end_matches('/');
    let mut folders_and_file = path::ancestors(path).chain([path]);
    folders_and_file.any(|path| matcher.matches_spellings(path, Some(path)))
}

/// Returns whether `name` is that of a file which Finder or Explorer leaves in folders.
pub fn is_clutter(name: &str) -> bool {
    matches!(name, ".DS_Store" | "Icon\r")
        || name.starts_with("._")
        || name.eq_ignore_ascii_case("Thumbs.db")
}

/// Returns the rest of the pattern `text`, if it starts with `folder` and a slash. The folder may
/// be spelled as it is, or with its special characters escaped.
fn after_folder<'t>(text: &'t str, folder: &Path) -> Option<&'t str> {
    let folder = with_forward_slashes(folder.to_str()?);
    if folder.is_empty() {
        return None;
    }
    let prefix = format!("{}/", folder.trim_end_matches('/'));
    text.strip_prefix(&prefix)
        .or_else(|| text.strip_prefix(&Pattern::escape(&prefix)))
}

/// Replaces the backslashes that separate folders on Windows.
fn with_forward_slashes(text: &str) -> String {
    text.replace(std::path::MAIN_SEPARATOR, "/")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, purpose: PatternUse, as_typed: &str, in_package: &str) -> bool {
        let source = SourceNames {
            as_typed: Path::new(as_typed),
            name: in_package.split('/').next().unwrap(),
            is_folder: !as_typed.ends_with(".mov"),
        };
        let patterns = [PathPattern::parse(pattern).unwrap()];
        Matcher::new(&patterns, purpose, &source).matches(in_package)
    }

    #[test]
    fn a_pattern_matches_from_the_source_down_unless_it_spells_out_the_folders_above() {
        for (pattern, as_typed, in_package, expected) in [
            ("*.tmp", "work/shoot", "shoot/day1/a.tmp", true),
            ("cache", "work/shoot", "shoot/day1/cache", true),
            ("day1/cache/", "work/shoot", "shoot/day1/cache", true),
            ("shoot/*/cache", "work/shoot", "shoot/day1/cache", true),
            ("./work/shoot/a", "./work/shoot/", "shoot/a", true),
            ("work/*/a", "work/shoot", "shoot/a", true),
            ("work/shoot", "work/shoot", "shoot", true),
            ("/nas/shoot/*.tmp", "/nas/shoot", "shoot/day1/a.tmp", true),
            ("/shoot", "/shoot", "shoot", true),
            ("../sound/a", "../sound", "sound/a", true),
            ("../a", "..", "show/a", true),
            ("[A] jobs/shoot/a", "[A] jobs/shoot", "shoot/a", true),
            ("[[]A[]] jobs/shoot/a", "[A] jobs/shoot", "shoot/a", true),
            ("*.mov", "work/cut.mov", "cut.mov", true),
            (".*", "../sound", "sound", false),
            (".*", "../sound", "sound/a.wav", false),
            (".*", "../sound", "sound/.hidden", true),
            ("*proxy*", "/proxy-jobs/shoot", "shoot/a.mov", false),
            ("/*/shoot/a", "/nas/shoot", "shoot/a", false),
            ("/cache", "work/shoot", "shoot/cache", true),
            ("/shoot/cache", "work/shoot", "shoot/cache", true),
            ("/cache", "work/shoot", "shoot/day1/cache", false),
            ("/*.tmp", "work/shoot", "shoot/a.tmp", true),
            ("/*.tmp", "work/shoot", "shoot/day1/a.tmp", false),
            ("/*.mov", "work/cut.mov", "cut.mov", true),
        ] {
            assert_eq!(
                matches(pattern, PatternUse::Exclude, as_typed, in_package),
                expected,
                "{pattern} on {in_package} in {as_typed}"
            );
        }
    }

    #[test]
    fn the_name_of_a_source_folder_includes_nothing_by_itself() {
        let includes = |pattern, path| matches(pattern, PatternUse::Include, "Archive", path);
        assert!(!includes("A*", "Archive"));
        assert!(!includes("A*", "Archive/b.mov"));
        assert!(includes("A*", "Archive/A001"));
        assert!(includes("Archive/*.mov", "Archive/b.mov"));
    }
}
