//! Checks and repairs the paths inside a package.
//!
//! A path consists of *names*, such as `a` and `b.mov` in `a/b.mov`. A *safe* path is relative, has
//! `/` between its names, and stays inside the folder where it is unpacked on any system.
//!
//! [`repair`] takes the path of an upload. It refuses a path that is absolute, has `..` in it or is
//! too long, and repairs other faults. [`make_safe`] takes a path from MASV's file list, and
//! repairs every fault. [`check`] repairs nothing.
//!
//! Each error completes a sentence that starts with the path, such as "has a backslash".

pub const MAX_PATH_BYTES: usize = 1024;
/// Limits one name in a path to what common file systems allow.
pub const MAX_NAME_BYTES: usize = 255;
/// Limits the length of an extension, with its dot. A longer ending counts as part of the stem, and
/// so may be cut when the name is shortened.
const MAX_EXTENSION_BYTES: usize = 16;
/// Limits how much of a path a message quotes.
const MAX_QUOTED_BYTES: usize = 200;

/// Checks that `path` is safe, and returns it normalized, as by [`normalize`].
pub fn check(path: &str) -> Result<String, &'static str> {
    if path.starts_with('/') {
        return Err("starts with a slash");
    }
    let normalized = normalize(path);
    for name in normalized.split('/') {
        check_name(name)?;
    }
    if normalized.len() > MAX_PATH_BYTES {
        return Err("is over 1,024 bytes long");
    }
    Ok(normalized)
}

fn check_name(name: &str) -> Result<(), &'static str> {
    if is_parent(name) {
        Err("has .. in it")
    } else if has_drive_letter(name) {
        Err("has a name that starts like a Windows drive")
    } else if name.contains('\\') {
        Err("has a backslash")
    } else if name.contains(is_unsafe_character) {
        Err("has a control character")
    } else if name.len() > MAX_NAME_BYTES {
        Err("has a name of over 255 bytes")
    } else {
        Ok(())
    }
}

/// Turns the path of an upload into a safe path, by repairing each name. Fails if the path is
/// absolute, has `..` in it or is too long.
pub fn repair(raw: &str) -> Result<String, &'static str> {
    refuse_leaving_folder(raw)?;
    let safe_names: Vec<_> = names(raw).map(safe_name).collect();
    check(&safe_names.join("/"))
}

/// Fails if `raw` is absolute or has a `..` in it, by the rules of either Unix or Windows.
pub fn refuse_leaving_folder(raw: &str) -> Result<(), &'static str> {
    match raw.as_bytes() {
        [b'/', ..] => Err("starts with a slash"),
        [b'\\', ..] => Err("starts with a backslash"),
        // `C:/a` and `C:\a` are absolute. A name such as `A:B test.mov` is not, and can be
        // repaired.
        [_, b':', b'/' | b'\\', ..] if has_drive_letter(raw) => {
            Err("has a name that starts like a Windows drive")
        }
        _ if names(raw).any(is_parent) => Err("has .. in it"),
        _ => Ok(()),
    }
}

/// Drops `.` and doubled or trailing slashes, so that `./a//b/` becomes `a/b`.
///
/// Normalizing does not count as a repair. So a file counts as renamed only if its repaired path
/// differs from its normalized path.
pub fn normalize(raw: &str) -> String {
    raw.split('/')
        .filter(|name| !matches!(*name, "" | "."))
        .collect::<Vec<_>>()
        .join("/")
}

/// Splits a path at both kinds of slash, and skips empty names and `.`.
fn names(path: &str) -> impl DoubleEndedIterator<Item = &str> {
    path.split(['/', '\\'])
        .filter(|name| !matches!(*name, "" | "."))
}

/// Turns any path into a safe path. A path that is safe already stays as it is, and a path that is
/// too long loses its outer folders.
pub fn make_safe(path: &str) -> String {
    let mut kept = Vec::new();
    let mut length = 0;
    // The names are taken from the end, so that the file's name is always kept.
    for name in names(path).rev().map(safe_name) {
        let slash_bytes = if kept.is_empty() { 0 } else { 1 };
        length += name.len() + slash_bytes;
        if length > MAX_PATH_BYTES {
            break;
        }
        kept.push(name);
    }
    kept.reverse();
    kept.join("/")
}

/// Turns any text, such as a package's name, into a safe name for one file or folder.
pub fn to_safe_name(text: &str) -> String {
    safe_name(&text.replace(['/', '\\'], "_"))
}

/// Shortens a name that is too long, and puts `_` in place of unsafe characters, of the dots of
/// `..`, and of the colon after a drive letter.
fn safe_name(name: &str) -> String {
    // With an empty suffix, `with_suffix` only shortens the name.
    let name = with_suffix(name, "").replace(is_unsafe_character, "_");
    if is_parent(&name) {
        return name.replace('.', "_");
    }
    if has_drive_letter(&name) {
        name.replacen(':', "_", 1)
    } else {
        name
    }
}

/// Returns whether `name` means the parent folder. `..` followed by spaces counts too, because
/// Windows ignores spaces at the end of a name.
fn is_parent(name: &str) -> bool {
    name.trim_end_matches(' ') == ".."
}

/// Returns whether `character` is a control character or one of Unicode's two direction overrides,
/// which can make `gpj.exe` read as `exe.jpg`.
fn is_unsafe_character(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202d}' | '\u{202e}')
}

/// Returns whether `name` starts like `C:`. Such a name is unsafe even deep in a path. If the
/// folder `a` is downloaded as a tar, `a/C:b` becomes `C:b`, which Windows reads as a path on a
/// drive.
fn has_drive_letter(name: &str) -> bool {
    matches!(name.as_bytes(), [letter, b':', ..] if letter.is_ascii_alphabetic())
}

/// Splits a path into its folder, with the trailing slash, and its last name.
pub fn split(path: &str) -> (&str, &str) {
    path.split_at(path.rfind('/').map_or(0, |slash| slash + 1))
}

/// Returns each folder above `path`, outermost first and without its trailing slash.
pub fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(slash, _)| &path[..slash])
}

/// Adds a number to the last name of a path, so that `a.mov` becomes `a (2).mov`.
pub fn numbered(path: &str, number: usize) -> String {
    let (folder, name) = split(path);
    format!("{folder}{}", with_suffix(name, &format!(" ({number})")))
}

/// Puts `suffix` between the name's stem and its extension. If the result would be too long, the
/// end of the stem is cut off.
fn with_suffix(name: &str, suffix: &str) -> String {
    let stem_bytes = match name.rfind('.') {
        // A leading dot, as in `.env`, starts no extension.
        Some(dot) if dot > 0 && name.len() - dot <= MAX_EXTENSION_BYTES => dot,
        _ => name.len(),
    };
    let (stem, extension) = name.split_at(stem_bytes);
    let max_stem_bytes = MAX_NAME_BYTES - suffix.len() - extension.len();
    let kept_stem = &stem[..stem.floor_char_boundary(max_stem_bytes)];
    [kept_stem, suffix, extension].concat()
}

/// Formats a path for a message: in quotes, escaped, and cut if it is long.
pub fn quoted(path: &str) -> String {
    let shown = &path[..path.floor_char_boundary(MAX_QUOTED_BYTES)];
    let ellipsis = if shown.len() < path.len() { "…" } else { "" };
    format!("{shown:?}{ellipsis}")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HOSTILE: &str = r"(/|\\|\.|\.\.|C:|:|a|é| |\n|\x00|\x{202e}|x{250}|é{127}){0,24}";

    #[test]
    fn unsafe_paths_fail_the_check_and_are_made_safe() {
        for (path, safe) in [
            ("/etc/passwd", "etc/passwd"),
            ("a/../../b", "a/__/__/b"),
            ("C:\\Users\\me\\a.mov", "C_/Users/me/a.mov"),
            ("a/d:b", "a/d_b"),
            ("..\\a", "__/a"),
            ("a\r\nb", "a__b"),
            (".. /a", "__ /a"),
            ("a\u{202e}gpj.exe", "a_gpj.exe"),
        ] {
            assert!(check(path).is_err(), "{path}");
            assert_eq!(make_safe(path), safe);
        }
        assert_eq!(
            check("./day 1//10:30 ..take.mov/").as_deref(),
            Ok("day 1/10:30 ..take.mov")
        );
    }

    #[test]
    fn an_upload_is_repaired_unless_it_climbs_out() {
        for (raw, repaired) in [
            ("job/Icon\r", "job/Icon_"),
            ("A:B test.mov", "A_B test.mov"),
            (".\\a\\b", "a/b"),
        ] {
            assert_eq!(repair(raw).as_deref(), Ok(repaired));
        }
        assert_eq!(
            repair(&format!("{}.mov", "映".repeat(200))),
            Ok(format!("{}.mov", "映".repeat(83)))
        );
        for raw in [
            "/a",
            "\\a",
            "C:/a",
            "c:\\a",
            "a/../b",
            "a\\..\\b",
            ".. /a",
            &"a/".repeat(513),
        ] {
            assert!(repair(raw).is_err(), "{raw}");
        }
    }

    #[test]
    fn a_number_goes_before_the_extension() {
        assert_eq!(numbered("a.b/c.mov", 2), "a.b/c (2).mov");
        assert_eq!(numbered("a.b/.env", 3), "a.b/.env (3)");
        assert_eq!(numbered(&"x".repeat(255), 2).len(), 255);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_repaired_path_passes_the_check_and_stays_inside(path in HOSTILE) {
            let safe = make_safe(&path);
            prop_assert_eq!(check(&safe), Ok(safe.clone()));
            let mut components = std::path::Path::new(&safe).components();
            let is_normal = |component| matches!(component, std::path::Component::Normal(_));
            prop_assert!(components.all(is_normal));
        }

        #[test]
        fn what_is_accepted_comes_back_unchanged(path in HOSTILE) {
            if let Ok(accepted) = repair(&path) {
                prop_assert_eq!(&make_safe(&path), &accepted);
                prop_assert_eq!(make_safe(&accepted), accepted);
            }
        }
    }
}
