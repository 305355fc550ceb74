//! The compiler keeps the crates' layers. Within each, no two modules may use each other.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// Each file's text by its path under its crate's `src`, without `.rs`, as in `tree/heap`.
type Tree = BTreeMap<String, String>;

/// Each crate's source. Tests are left out, since they may use whatever they need.
fn crates() -> impl Iterator<Item = Tree> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let members = fs::read_dir(root.join("crates")).unwrap().map(|entry| entry.unwrap().path());
    members.chain([root.to_owned()]).map(|folder| source(&folder.join("src")))
}

fn source(root: &Path) -> Tree {
    let (mut tree, mut folders) = (Tree::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.strip_prefix(root).unwrap().to_str().unwrap();
            if name.split(['/', '.']).any(|part| part == "tests" || part == "testing") {
                continue;
            } else if let Some(name) = name.strip_suffix(".rs") {
                let text = fs::read_to_string(&path).unwrap();
                let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
                tree.insert(name.to_owned(), product.to_owned());
            } else if path.is_dir() {
                folders.push(path);
            }
        }
    }
    tree
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

fn without_comments(text: &str) -> String {
    let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
    Vec::from_iter(code).join("\n")
}

/// The kind and the name of the item that `line` begins, if it is one that other files can use.
fn public_item(line: &str) -> Option<(&str, &str)> {
    let rest = line.strip_prefix("pub").filter(|rest| rest.starts_with([' ', '(']))?;
    let mut words = words(rest.split_once(' ')?.1);
    words.next().zip(words.next()).filter(|(kind, _)| !["use", "mod"].contains(kind))
}

/// The names after a `crate::` or a `super::`: those in its braces, or else those of its one path.
fn names(path: &str) -> Vec<&str> {
    let end = path.find(|c: char| !c.is_alphanumeric() && !"_:".contains(c)).unwrap_or(path.len());
    let end = if path[end..].starts_with('{') { path.find(';').unwrap_or(end) } else { end };
    words(&path[..end]).collect()
}

/// The files that `file` names, or whose items it names through the module that holds them.
fn imports<'a>(tree: &'a Tree, file: &str) -> BTreeSet<&'a str> {
    let (text, own) = (without_comments(&tree[file]), Vec::from_iter(file.split('/')));
    let from_root = text.split("crate::").skip(1).map(|path| (0, path));
    let from_parent = text.split("super::").skip(1).map(|path| (own.len() - 1, path));
    let mut found = BTreeSet::new();
    for (depth, path) in from_root.chain(from_parent) {
        let mut folder = String::from_iter(own[..depth].iter().map(|name| format!("{name}/")));
        for name in names(path) {
            let defines = |(other, text): &(&String, &String)| {
                other.starts_with(&folder)
                    && text.lines().filter_map(public_item).any(|item| item.1 == name)
            };
            if let Some((module, _)) = tree.get_key_value(&format!("{folder}{name}")) {
                found.insert(module.as_str());
                if path.starts_with(name) || path.contains(&format!("::{name}::")) {
                    folder = format!("{module}/");
                }
            } else if let [(home, _)] = Vec::from_iter(tree.iter().filter(defines))[..] {
                // A name that two files define cannot be placed without resolving its path.
                found.insert(home.as_str());
            }
        }
    }
    found
}

/// The modules whose imports lead back to themselves. A module's imports include those of the files
/// below it, and a file may use what its own parents define.
fn circles(tree: &Tree) -> Vec<String> {
    let mut uses = BTreeMap::<String, BTreeSet<String>>::new();
    for file in tree.keys() {
        for other in imports(tree, file) {
            let [file, other] = [file.as_str(), other].map(|own| Vec::from_iter(own.split('/')));
            if let Some(parting) = file.iter().zip(&other).position(|(own, its)| own != its) {
                let [file, other] = [&file, &other].map(|own| own[..=parting].join("/"));
                uses.entry(file).or_default().extend((other != "lib").then_some(other));
            }
        }
    }
    let returns = |start: &&String| {
        let (mut reached, mut next) = (BTreeSet::new(), Vec::from_iter(&uses[*start]));
        while let Some(module) = next.pop() {
            next.extend(uses.get(module).filter(|_| reached.insert(module)).into_iter().flatten());
        }
        reached.contains(start)
    };
    uses.keys().filter(returns).cloned().collect()
}

/// The modules that do not start by saying their job, and the `pub` types that have no comment.
fn unexplained(tree: &Tree) -> Vec<String> {
    let mut found = Vec::new();
    for (file, text) in tree {
        found.extend((!text.starts_with("//! ")).then(|| file.clone()));
        let mut has_comment = false;
        for line in text.lines() {
            if let Some(("struct" | "enum" | "trait" | "type", name)) = public_item(line) {
                found.extend((!has_comment).then(|| format!("{file}: {name}")));
            }
            // Attributes stand between a comment and its type.
            let ends_item = line.is_empty() || line.ends_with(['{', '}', ';']);
            has_comment = line.starts_with("///") || has_comment && !ends_item;
        }
    }
    found
}

fn tree_of(files: &[(&str, &str)]) -> Tree {
    files.iter().map(|&(name, text)| (name.to_owned(), text.to_owned())).collect()
}

#[test]
fn no_modules_use_each_other() {
    assert_eq!(Vec::from_iter(crates().flat_map(|tree| circles(&tree))), [""; 0]);
    for (there, back) in [
        ("use super::B;", "use crate::m::a::A;"),
        ("use super::{b, C};", "fn f() { super::a::g() }"),
    ] {
        let [a, b] = [format!("{there}\npub struct A;"), format!("{back}\npub struct B;")];
        assert_eq!(circles(&tree_of(&[("m", ""), ("m/a", &a), ("m/b", &b)])), ["m/a", "m/b"]);
    }
    let through_a_child = [("a", "use crate::b::B;"), ("b", ""), ("b/c", "use crate::a;")];
    assert_eq!(circles(&tree_of(&through_a_child)), ["a", "b"]);
}

/// `cargo install --git` refuses a repository in which several packages have one.
#[test]
fn only_one_crate_has_a_program() {
    assert_eq!(crates().filter(|tree| tree.contains_key("main")).count(), 1);
}

#[test]
fn every_module_and_public_type_says_what_it_is() {
    assert_eq!(Vec::from_iter(crates().flat_map(|tree| unexplained(&tree))), [""; 0]);
    let bare = "/// One.\n#[derive(Debug)]\npub struct A;\n\n#[derive(Debug)]\npub enum B {}";
    assert_eq!(unexplained(&tree_of(&[("qos", bare)])), ["qos", "qos: B"]);
}
