//! Checks the two rules in docs/architecture.md: a folder imports only from the layers above it, and no two files
//! import each other.
#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use regex_lite::Regex;

/// A module's path from the crate's root, or an item's path.
type ItemPath = Vec<String>;

/// One source file, without its comments and its tests.
struct Module {
    /// What each name in a `use` stands for.
    names: BTreeMap<String, ItemPath>,
    /// Every path into the crate that the file uses. A re-export alone is not a use.
    used: Vec<ItemPath>,
}

fn read_sources(folder: &Path, location: &[String], sources: &mut BTreeMap<ItemPath, String>) {
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let child = [location, std::slice::from_ref(&name)].concat();
        if ["main", "sim", "fuzz", "tests", "vectors"].contains(&&*name) {
            continue;
        } else if path.is_dir() {
            read_sources(&path, &child, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let is_parent = name == "mod" || name == "lib";
            sources.insert(
                if is_parent { location.to_vec() } else { child },
                std::fs::read_to_string(path).unwrap(),
            );
        }
    }
}

/// Turns `a::{b, c::{d}}` into `a::b` and `a::c::d`.
fn expand(tree: &str) -> Vec<String> {
    let Some((prefix, rest)) = tree.split_once('{') else { return vec![tree.trim().to_owned()] };
    let mut depth = 0;
    let members = rest[..rest.rfind('}').unwrap()].split(|c| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        c == ',' && depth == 0
    });
    let paths = members.flat_map(expand).filter(|member| !member.is_empty());
    paths.map(|member| format!("{}{member}", prefix.trim())).collect()
}

/// Resolves a path that is written in `module`. Returns `None` if it does not start inside the crate.
fn absolute(module: &ItemPath, path: &str, sources: &BTreeMap<ItemPath, String>) -> Option<ItemPath> {
    let first = path.split("::").next()?;
    let is_child = sources.contains_key(&[module, &[first.to_owned()][..]].concat());
    if !is_child && !["crate", "self", "super"].contains(&first) {
        return None;
    }
    let mut location = module.clone();
    for segment in path.split("::") {
        match segment {
            "crate" => location.clear(),
            "super" => drop(location.pop()),
            "self" => {}
            name => location.push(name.to_owned()),
        }
    }
    Some(location)
}

fn parse_all(sources: &BTreeMap<ItemPath, String>) -> BTreeMap<ItemPath, Module> {
    let comments_and_tests = Regex::new(r"//.*|#\[cfg\((all\()?test.*\n(pub\S* )?mod \w+ \{(?s:.*)").unwrap();
    let uses = Regex::new(r"(?m)^ *(pub\S* )?use ([^;]+);").unwrap();
    let paths = Regex::new(r"\w+(::\w+)+").unwrap();
    let parse = |location: &ItemPath, source: &str| {
        let source = comments_and_tests.replace_all(source, "");
        let body = uses.replace_all(&source, "");
        let words: BTreeSet<&str> = body.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
        let mut module = Module { names: BTreeMap::new(), used: Vec::new() };
        for statement in uses.captures_iter(&source) {
            for import in expand(&statement[2]) {
                let (path, alias) = import.split_once(" as ").unwrap_or((&import, ""));
                let Some(target) = absolute(location, path, sources) else { continue };
                let name = if alias.is_empty() { target.last().unwrap() } else { alias };
                if statement.get(1).is_none() || words.contains(name) {
                    module.used.push(target.clone());
                }
                module.names.insert(name.to_owned(), target.clone());
            }
        }
        for path in paths.find_iter(&body) {
            let segments: ItemPath = path.as_str().split("::").map(str::to_owned).collect();
            let imported = module.names.get(&segments[0]).map(|start| [start, &segments[1..]].concat());
            module.used.extend(imported.or_else(|| absolute(location, path.as_str(), sources)));
        }
        module
    };
    sources.iter().map(|(location, source)| (location.clone(), parse(location, source))).collect()
}

/// The file that defines an item, after following re-exports. Returns `None` if `item` is a module.
fn home(item: &ItemPath, modules: &BTreeMap<ItemPath, Module>) -> Option<ItemPath> {
    let length = (0..=item.len()).rev().find(|length| modules.contains_key(&item[..*length]))?;
    let (module, rest) = item.split_at(length);
    match modules[module].names.get(rest.first()?).filter(|target| !item.starts_with(target)) {
        Some(target) => home(&[target, &rest[1..]].concat(), modules),
        None => Some(module.to_vec()),
    }
}

/// For each file, the other files whose items it uses.
fn imports() -> BTreeMap<ItemPath, BTreeSet<ItemPath>> {
    let mut sources = BTreeMap::new();
    read_sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut sources);
    let modules = parse_all(&sources);
    let imports_of = |(location, module): (&ItemPath, &Module)| {
        let homes = module.used.iter().filter_map(|item| home(item, &modules));
        (location.clone(), homes.filter(|home| home != location && !home.is_empty()).collect())
    };
    let imports: BTreeMap<ItemPath, BTreeSet<ItemPath>> = modules.iter().map(imports_of).collect();
    assert!(imports.values().map(BTreeSet::len).sum::<usize>() > 500, "the imports were not found");
    imports
}

#[test]
fn a_folder_imports_only_from_the_layers_above_it() {
    let page = include_str!("../docs/architecture.md");
    let table = page.split("| In `src/` |").nth(1).unwrap().lines().skip(2);
    let rows: Vec<&str> = table.map_while(|row| row.split('|').nth(1)).collect();
    let layer = |folder: &str| {
        let row = rows.iter().position(|row| row.contains(&format!("`{folder}/`")));
        row.unwrap_or_else(|| panic!("src/{folder} is not a folder in the table of layers"))
    };
    for (file, imported) in imports().iter().filter(|(file, _)| !file.is_empty()) {
        for other in imported.iter().filter(|other| other[0] != file[0]) {
            assert!(layer(&other[0]) < layer(&file[0]), "{file:?} imports {other:?}");
            let is_protocol = ["sip", "ussi", "ss7", "udcp", "gsup", "cs"].contains(&&*other[0]);
            assert!(!(file[0] == "bridge" && is_protocol), "{file:?} imports {other:?}");
        }
    }
}

#[test]
fn no_files_import_each_other() {
    let mut imports = imports();
    // A file is in no circle if it imports none of the files that are left, or none of those imports it.
    loop {
        let imported: BTreeSet<ItemPath> = imports.values().flatten().cloned().collect();
        let left: BTreeSet<ItemPath> = imports.keys().cloned().collect();
        imports.retain(|file, others| imported.contains(file) && !others.is_disjoint(&left));
        if imports.len() == left.len() {
            break;
        }
    }
    assert_eq!(Vec::from_iter(imports.keys().map(|file| file.join("/"))), [""; 0]);
}
