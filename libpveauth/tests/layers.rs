//! Each module of the library uses only those in earlier rows of the table in docs/develop/architecture.md.
#![allow(clippy::unwrap_used, clippy::panic)]

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// What the crate's root re-exports, by the module that defines it.
const AT_THE_ROOT: [(&str, &[&str]); 5] = [
    ("error", &["Error", "ErrorKind", "Result"]),
    ("secret", &["Secret", "Verdict", "random_uuid"]),
    ("panics", &["silence_panics"]),
    ("store", &["Store"]),
    ("db", &["Db"]),
];

/// The modules of each row.
fn layers() -> Vec<Vec<&'static str>> {
    let (_, table) =
        include_str!("../../docs/develop/architecture.md").split_once("| Modules | Job |\n").unwrap();
    let rows = table.lines().skip(1).take_while(|line| line.starts_with('|'));
    rows.map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2).collect()).collect()
}

fn files_below(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_below(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The first word of each item of a `{…}` list, whose opening brace has been taken off.
fn heads(list: &str) -> Vec<&str> {
    let (mut found, mut depth) = (vec![first_word(list)], 0);
    for (at, character) in list.char_indices() {
        match character {
            '{' => depth += 1,
            '}' if depth == 0 => break,
            '}' => depth -= 1,
            ',' if depth == 0 => found.push(first_word(&list[at + 1..])),
            _ => {}
        }
    }
    found
}

/// The top-level modules that `source` names, comments and unit tests aside. `to_root` is its way up by `super`.
fn modules_named_by(source: &str, to_root: &str) -> BTreeSet<String> {
    let lines = source.lines().take_while(|line| *line != "#[cfg(test)]");
    let code: Vec<_> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = code.join("\n").replace(to_root, "crate::");
    let paths = code.split("crate::").skip(1);
    let names = paths.flat_map(|path| path.strip_prefix('{').map_or_else(|| vec![first_word(path)], heads));
    let module_of = |name: &str| {
        let owner = AT_THE_ROOT.iter().find(|(_, items)| items.contains(&name));
        owner.map_or(name, |(module, _)| module).to_owned()
    };
    names.filter(|name| !name.is_empty()).map(module_of).collect()
}

#[test]
fn the_layers_run_one_way() {
    let (root, layers) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), layers());
    let row = |module: &str| {
        let found = layers.iter().position(|layer| layer.contains(&module));
        found.unwrap_or_else(|| panic!("the table in docs/develop/architecture.md lacks the module {module}"))
    };
    let mut wrong_way = Vec::new();
    for file in files_below(&root).iter().filter(|file| !file.ends_with("lib.rs")) {
        let name = file.strip_prefix(&root).unwrap().to_str().unwrap();
        let (own, depth) = (first_word(name), name.trim_end_matches("/mod.rs").split('/').count());
        // An old path has to be offered by its old module. Nothing else may lead there.
        let source = fs::read_to_string(file).unwrap().replace("pub use crate::compat::", "");
        for used in modules_named_by(&source, &"super::".repeat(depth)) {
            if used != own && row(&used) >= row(own) {
                wrong_way.push(format!("{name} uses {used}"));
            }
        }
    }
    assert!(wrong_way.is_empty(), "{wrong_way:#?}");
}

#[test]
fn every_way_to_name_a_module_is_seen() {
    let source = "use crate::{a::{x, y}, b, Store};\n// crate::no\nuse super::super::c::z;\nuse super::own;\n\
                  fn f() { crate::d::g() }\n#[cfg(test)]\nuse crate::never;";
    assert_eq!(Vec::from_iter(modules_named_by(source, "super::super::")), ["a", "b", "c", "d", "store"]);
}
