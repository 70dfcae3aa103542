//! Giving each file a path that this disk can hold, and that no other file has.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io;
use std::ops::Bound;
use std::path::Path;

use unicode_normalization::UnicodeNormalization;

use super::work_folder::RESERVED;
use crate::files::path;

const NOT_ON_WINDOWS: [char; 7] = ['<', '>', ':', '"', '|', '?', '*'];

/// Found by trying, since a Linux machine may write to a Windows share or an exFAT drive.
#[derive(Clone, Copy, Default)]
pub struct Disk {
    ignores_case: bool,
    ignores_unicode_form: bool,
    has_windows_rules: bool,
}

impl Disk {
    pub fn probe(folder: &Path) -> io::Result<Self> {
        let plain = folder.join("probe-\u{e9}");
        let odd = folder.join("probe-?:");
        let _ = (fs::remove_file(&plain), fs::remove_file(&odd));
        File::create_new(&plain)?;
        let disk = Self {
            ignores_case: folder.join("PROBE-\u{e9}").exists(),
            ignores_unicode_form: folder.join("probe-e\u{301}").exists(),
            has_windows_rules: cfg!(windows) || File::create_new(&odd).is_err(),
        };
        let _ = (fs::remove_file(plain), fs::remove_file(odd));
        Ok(disk)
    }

    /// A path that stays inside its folder, whatever the proxy has listed.
    pub fn fit(self, listed: &str) -> String {
        let safe = Some(path::make_safe(listed))
            .filter(|safe| !safe.is_empty())
            .unwrap_or_else(|| "_".into());
        let names = safe.split('/').map(|name| {
            let name = if self.has_windows_rules {
                for_windows(name)
            } else {
                name.to_owned()
            };
            if name.to_lowercase().starts_with(RESERVED) {
                name.replacen('.', "_", 1)
            } else {
                name
            }
        });
        names.collect::<Vec<_>>().join("/")
    }

    /// A path for each of `listed`, in the same order. Folders end with a slash.
    pub fn assign<'a>(self, listed: impl Iterator<Item = &'a str>) -> Vec<String> {
        let fit = |listed: &str| {
            let own = self.fit(listed) + if listed.ends_with('/') { "/" } else { "" };
            (own != listed, own)
        };
        let mut paths: Vec<_> = listed.map(fit).collect();
        let mut wanted: BTreeSet<_> = paths.iter().map(|(_, own)| self.fold(own)).collect();
        let mut taken = BTreeSet::new();
        let mut last_numbers = HashMap::new();
        // A file whose name needed no change keeps it.
        for turn in [false, true] {
            for (_, own) in paths
                .iter_mut()
                .filter(|(is_changed, own)| *is_changed == turn && !own.ends_with('/'))
            {
                let folded = self.fold(own);
                if !is_folder(&wanted, &folded) && taken.insert(folded.clone()) {
                    continue;
                }
                let number = last_numbers.entry(folded).or_insert(1);
                *own = loop {
                    *number += 1;
                    let candidate = path::numbered(own, *number);
                    if !is_folder(&wanted, &self.fold(&candidate))
                        && wanted.insert(self.fold(&candidate))
                    {
                        break candidate;
                    }
                };
            }
        }
        paths.into_iter().map(|(_, own)| own).collect()
    }

    /// The same for all paths that this disk takes for one.
    fn fold(self, path: &str) -> String {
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

/// The paths that a Mac would take for an earlier one.
pub fn alike<'a>(paths: impl Iterator<Item = &'a str>) -> impl Iterator<Item = &'a str> {
    let mac = Disk {
        ignores_case: true,
        ignores_unicode_form: true,
        has_windows_rules: false,
    };
    let mut seen = BTreeSet::new();
    paths.filter(move |path| !seen.insert(mac.fold(path)))
}

fn is_folder(paths: &BTreeSet<String>, path: &str) -> bool {
    let prefix = format!("{path}/");
    paths
        .range::<str, _>((Bound::Included(&*prefix), Bound::Unbounded))
        .next()
        .is_some_and(|next| next.starts_with(&prefix))
}

/// Windows also drops dots and spaces at the end of a name, and keeps some names for devices.
fn for_windows(name: &str) -> String {
    let kept = name.trim_end_matches(['.', ' ']);
    let name = kept.replace(NOT_ON_WINDOWS, "_") + &"_".repeat(name.len() - kept.len());
    let stem = name
        .split('.')
        .next()
        .unwrap_or_default()
        .trim_end()
        .to_ascii_uppercase();
    let is_numbered = |rest: &str| rest.chars().count() == 1 && rest.starts_with(char::is_numeric);
    let is_device = matches!(&*stem, "CON" | "PRN" | "AUX" | "NUL" | "CONIN$" | "CONOUT$")
        || stem
            .strip_prefix("COM")
            .or(stem.strip_prefix("LPT"))
            .is_some_and(is_numbered);
    if is_device {
        path::single_name(&format!("_{name}"))
    } else {
        name
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const STRICT: Disk = Disk {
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
            Disk::default().assign(listed[..9].iter().copied()),
            listed[..9]
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_two_files_share_a_path_and_none_leaves_the_folder(
            listed in prop::collection::vec(r"(a|A|/|\.|\.\.|:|_|\\| \(2\)|é|e\x{301}){0,4}[aA:]", 0..12),
        ) {
            let paths = STRICT.assign(listed.iter().map(String::as_str));
            let folded: BTreeSet<_> = paths.iter().map(|path| STRICT.fold(path)).collect();
            prop_assert_eq!(folded.len(), listed.len());
            for path in paths {
                prop_assert!(!is_folder(&folded, &STRICT.fold(&path)));
                prop_assert_eq!(path::check(&path), Ok(path.clone()));
            }
        }
    }
}
