//! The server's modules import one way.

use std::path::Path;

/// A module may import only those after it.
const ROOMS: [&str; 19] = [
    "cli",
    "server",
    "app",
    "net",
    "web",
    "cloud",
    "admin",
    "shares",
    "adapter",
    "thumbnails",
    "dav",
    "access",
    "auth",
    "audit",
    "backup",
    "stores",
    "state",
    "config",
    "http",
];

/// The code of a file, or of all files beneath a folder, without comments.
fn code_in(path: &Path) -> String {
    match path.read_dir() {
        Ok(members) => members.map(|member| code_in(&member.unwrap().path())).collect(),
        Err(_) if path.extension().is_none_or(|ending| ending != "rs") => String::new(),
        Err(_) => {
            let text = std::fs::read_to_string(path).unwrap();
            text.split_inclusive('\n').filter(|line| !line.trim_start().starts_with("//")).collect()
        }
    }
}

/// The first segment of each path that starts with `crate::`.
fn imports_of(code: &str) -> Vec<&str> {
    let is_in_name = |c: char| c.is_alphanumeric() || c == '_';
    let paths = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').map(str::trim).collect(),
        None => vec![rest],
    });
    paths.filter_map(|path| path.split(|c| !is_in_name(c)).next()).collect()
}

#[test]
fn every_import_points_down() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut count = 0;
    for member in source.read_dir().unwrap() {
        let path = member.unwrap().path();
        let room = path.file_stem().unwrap().to_str().unwrap();
        if matches!(room, "lib" | "main") {
            continue;
        }
        let rank = ROOMS.iter().position(|known| *known == room);
        let allowed = &ROOMS[rank.unwrap_or_else(|| panic!("{room} has no place in ROOMS"))..];
        for import in imports_of(&code_in(&path)) {
            assert!(allowed.contains(&import), "{room} imports {import}");
            count += 1;
        }
    }
    assert!(count > 100, "only {count} imports were found");
}
