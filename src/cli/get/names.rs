//! Gives each file of a package a path that the target disk can hold, and that no other file has.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::ops::Bound;
use std::path::Path;

use unicode_normalization::UnicodeNormalization;

use super::disk::{PROBE_PREFIX, RESERVED_PREFIX, look_at, open_plain_file};
use crate::files::path;

const FORBIDDEN_ON_WINDOWS: [char; 7] = ['<', '>', ':', '"', '|', '?', '*'];

/// Describes the rules that a disk has for file names.
#[derive(Clone, Copy, Default)]
pub struct NamingRules {
    ignores_case: bool,
    /// Says whether `é` as one character is the same name as `e` with a combining accent.
    ignores_unicode_form: bool,
    /// Says whether the disk refuses the names that Windows refuses, such as `a:b` and `NUL`.
    has_windows_rules: bool,
}

impl NamingRules {
    /// Finds the rules by creating test files in a work folder. The rules cannot be derived from
    /// the operating system, because a Linux machine may write to a Windows share or an exFAT
    /// drive.
    pub fn probe(folder: &Path) -> io::Result<Self> {
        let named = |name: &str| folder.join(format!("{PROBE_PREFIX}{name}"));
        // Disks refuse a name with all sorts of errors. So a refusal counts only if it repeats, and
        // if a plain name then works.
        let is_refused = || open_plain_file(&named("?:")).is_err();
        let has_windows_rules = cfg!(windows) || (is_refused() && is_refused());
        open_plain_file(&named("a\u{e9}"))?;
        Ok(Self {
            ignores_case: look_at(&named("A\u{e9}"))?.is_some(),
            ignores_unicode_form: look_at(&named("ae\u{301}"))?.is_some(),
            has_windows_rules,
        })
    }

    /// Returns the rules under which the paths `listed` seem to have been fetched into `dir`. This
    /// writes nothing, and goes by which of the changed names exist.
    pub fn infer(dir: &Path, listed: &[&str]) -> Self {
        let mut best = Self {
            has_windows_rules: cfg!(windows),
            ..Self::default()
        };
        let usual_paths = best.assign(listed.iter().copied());
        let mut most_found = 0;
        for rules in Self::all() {
            let paths = rules.assign(listed.iter().copied());
            let pairs = paths.iter().zip(&usual_paths);
            let found = pairs
                .filter(|(path, usual)| path != usual && dir.join(path).exists())
                .count();
            if found > most_found {
                most_found = found;
                best = rules;
            }
        }
        best
    }

    /// Returns every combination of the rules.
    fn all() -> Vec<Self> {
        let mut all = Vec::new();
        for has_windows_rules in [false, true] {
            for ignores_unicode_form in [false, true] {
                for ignores_case in [false, true] {
                    all.push(Self {
                        ignores_case,
                        ignores_unicode_form,
                        has_windows_rules,
                    });
                }
            }
        }
        all
    }

    /// Returns a version of the path `listed` that this disk can hold. The result stays inside the
    /// target folder, whatever the proxy has listed.
    pub fn fit(self, listed: &str) -> String {
        let mut safe = path::make_safe(listed);
        // Nothing is left of a path such as `/` or `.`, but a file needs a name.
        if safe.is_empty() {
            safe = "_".into();
        }
        let names: Vec<_> = safe.split('/').map(|name| self.fit_name(name)).collect();
        names.join("/")
    }

    /// Returns a version of one path component that this disk can hold.
    ///
    /// The `get` command names its own files `.masv-proxy-*`. Such a name in a package becomes
    /// `_masv-proxy-*`, so that the package cannot overwrite those files.
    fn fit_name(self, name: &str) -> String {
        let name = if self.has_windows_rules {
            for_windows(name)
        } else {
            name.to_owned()
        };
        if name.to_lowercase().starts_with(RESERVED_PREFIX) {
            name.replacen('.', "_", 1)
        } else {
            name
        }
    }

    /// Returns the path on the disk for each path of `listed`, in the same order. A folder's path
    /// ends with a slash, both in `listed` and in the result.
    ///
    /// A file that would collide with another file or with a folder gets a number, as in
    /// `a (2).mov`. Folders get no number, so folders that collide are merged.
    pub fn assign<'a>(self, listed: impl Iterator<Item = &'a str>) -> Vec<String> {
        let mut paths = Vec::new();
        let mut unchanged_files = Vec::new();
        let mut changed_files = Vec::new();
        for (index, listed) in listed.enumerate() {
            let mut fitted = self.fit(listed);
            if listed.ends_with('/') {
                fitted.push('/');
            } else if fitted == listed {
                unchanged_files.push(index);
            } else {
                changed_files.push(index);
            }
            paths.push(fitted);
        }

        // These collections hold canonical paths. `reserved` starts with the path of every file and
        // folder, so that a numbered name never takes the path of a file that comes later.
        let mut reserved: BTreeSet<_> = paths.iter().map(|path| self.canonical(path)).collect();
        let mut kept_by_a_file = BTreeSet::new();
        let mut last_numbers = HashMap::new();
        // Files whose names needed no change go first, so that they keep those names.
        for index in unchanged_files.into_iter().chain(changed_files) {
            let canonical = self.canonical(&paths[index]);
            // A file keeps its path if no folder has that path, and no earlier file has kept it.
            let keeps_its_path =
                !is_folder(&reserved, &canonical) && kept_by_a_file.insert(canonical.clone());
            if keeps_its_path {
                continue;
            }
            // The plain name counts as number 1, so the first collision on a path gets number 2.
            let last_number = last_numbers.entry(canonical).or_insert(1);
            paths[index] = loop {
                *last_number += 1;
                let candidate = path::numbered(&paths[index], *last_number);
                let canonical = self.canonical(&candidate);
                let is_free = !is_folder(&reserved, &canonical) && reserved.insert(canonical);
                if is_free {
                    break candidate;
                }
            };
        }
        paths
    }

    /// Returns a canonical form of `path`. Two paths have the same form if this disk treats them as
    /// the same file.
    fn canonical(self, path: &str) -> String {
        // Going through upper case also unites letters with two lower-case forms, like `σ` and `ς`.
        let path = if self.ignores_case {
            path.to_uppercase().to_lowercase()
        } else {
            path.to_owned()
        };
        if self.ignores_unicode_form {
            path.nfd().collect()
        } else {
            path
        }
    }
}

/// Returns each path that a Mac would treat as the same file as an earlier path in `paths`.
pub fn colliding_on_a_mac<'a>(
    paths: impl Iterator<Item = &'a str>,
) -> impl Iterator<Item = &'a str> {
    let mac = NamingRules {
        ignores_case: true,
        ignores_unicode_form: true,
        has_windows_rules: false,
    };
    let mut seen = BTreeSet::new();
    paths.filter(move |path| !seen.insert(mac.canonical(path)))
}

/// Returns whether any of `paths` lies inside `path`, which makes `path` a folder.
fn is_folder(paths: &BTreeSet<String>, path: &str) -> bool {
    let prefix = format!("{path}/");
    // The set is sorted. So if any path has the prefix, the first path from `prefix` on has the
    // prefix too.
    let mut from_prefix = paths.range::<str, _>((Bound::Included(&*prefix), Bound::Unbounded));
    from_prefix
        .next()
        .is_some_and(|first| first.starts_with(&prefix))
}

/// Returns a version of `name` that Windows accepts.
///
/// Forbidden characters become underscores, and so do the dots and spaces at the end, which Windows
/// would drop. The name of a device gets an underscore in front.
fn for_windows(name: &str) -> String {
    let trimmed = name.trim_end_matches(['.', ' ']);
    let ending = "_".repeat(name.len() - trimmed.len());
    let name = trimmed.replace(FORBIDDEN_ON_WINDOWS, "_") + &ending;
    if is_windows_device(&name) {
        // The underscore may make the name too long, in which case `to_safe_name` shortens it.
        path::to_safe_name(&format!("_{name}"))
    } else {
        name
    }
}

/// Returns whether Windows reserves `name` for a device, as it does `NUL` and `com1.txt`.
fn is_windows_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or_default();
    let stem = stem.trim_end().to_ascii_uppercase();
    if let Some(port) = stem.strip_prefix("COM").or(stem.strip_prefix("LPT")) {
        return port.chars().count() == 1 && port.starts_with(char::is_numeric);
    }
    matches!(&*stem, "CON" | "PRN" | "AUX" | "NUL" | "CONIN$" | "CONOUT$")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const STRICT: NamingRules = NamingRules {
        ignores_case: true,
        ignores_unicode_form: true,
        has_windows_rules: true,
    };

    #[test]
    fn a_strict_disk_gets_names_that_it_can_hold() {
        let (listed, expected): (Vec<_>, Vec<_>) = [
            ("10:30?.mov", "10_30_ (2).mov"),
            ("10_30_.mov", "10_30_.mov"),
            ("a.mov", "a.mov"),
            ("A.mov", "A (3).mov"),
            ("a (2).mov", "a (2).mov"),
            ("\u{e9}", "\u{e9}"),
            ("e\u{301}", "e\u{301} (2)"),
            ("day", "day (2)"),
            ("Day/nul.txt", "Day/_nul.txt"),
            ("end. /", "end__/"),
            ("../../up", "__/__/up"),
            (".MASV-proxy-inbox", "_MASV-proxy-inbox"),
        ]
        .into_iter()
        .unzip();
        assert_eq!(STRICT.assign(listed.iter().copied()), expected);
        assert_eq!(
            NamingRules::default().assign(listed[..9].iter().copied()),
            listed[..9]
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_two_files_share_a_path_and_none_leaves_the_folder(
            listed in prop::collection::vec(
                r"(a|A|/|\.|\.\.|:|_|\\| \(2\)|é|e\x{301}){0,4}[aA:]", 0..12,
            ),
        ) {
            let paths = STRICT.assign(listed.iter().map(String::as_str));
            let folded: BTreeSet<_> = paths.iter().map(|path| STRICT.canonical(path)).collect();
            prop_assert_eq!(folded.len(), listed.len());
            for path in paths {
                prop_assert!(!is_folder(&folded, &STRICT.canonical(&path)));
                prop_assert_eq!(path::check(&path), Ok(path.clone()));
            }
        }
    }
}
