//! Holds the imports to the table in docs/architecture.md, and keeps them free of circles.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

type Module = Vec<String>;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The text of each module of the program, without its tests.
fn modules() -> BTreeMap<Module, String> {
    let (mut found, mut paths) = (BTreeMap::new(), vec![root().join("src")]);
    while let Some(path) = paths.pop() {
        if ["tests", "reference", "test_support", "fuzzing", "lib", "main"]
            .iter()
            .any(|name| path.file_stem().unwrap() == *name)
        {
            continue;
        } else if path.is_dir() {
            paths.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().unwrap() == "rs" {
            let name = path.strip_prefix(root().join("src")).unwrap().with_extension("");
            let module = name.iter().map(|part| part.to_str().unwrap().to_owned()).filter(|part| part != "mod");
            let text = std::fs::read_to_string(&path).unwrap();
            let code = text.split("mod tests {").next().unwrap().lines().filter(|line| !line.trim().starts_with("//"));
            found.insert(module.collect(), code.collect::<Vec<_>>().join("\n"));
        }
    }
    found
}

/// The paths at the start of `text`, which may end in a group.
fn expand(text: &str) -> Vec<String> {
    let end = text.find(|c: char| !c.is_alphanumeric() && !"_:".contains(c)).unwrap_or(text.len());
    let (start, rest) = text.split_at(end);
    let Some(group) = rest.strip_prefix('{').filter(|_| start.ends_with(':')) else { return vec![start.into()] };
    let group = group.split('}').next().unwrap();
    assert!(!group.contains('{'), "write nested imports as several: {start}{group}");
    group.split(',').filter_map(|name| Some(format!("{start}{}", name.split_whitespace().next()?))).collect()
}

fn absolute(path: &str, from: &Module) -> Module {
    path.split("::").filter(|part| !["", "self"].contains(part)).fold(from.clone(), |mut module, part| {
        match part {
            "crate" => module.clear(),
            "super" => _ = module.pop(),
            _ => module.push(part.into()),
        }
        module
    })
}

/// The module that defines what a path names, through any re-exports.
fn home(path: &[String], modules: &BTreeMap<Module, String>) -> Module {
    let depth = (1..=path.len()).rev().find(|depth| modules.contains_key(&path[..*depth])).unwrap_or(path.len().min(1));
    let module = path[..depth].to_vec();
    let exports = modules.get(&module).into_iter().flat_map(|text| text.split("use ").skip(1).flat_map(expand));
    let mut sources = exports.map(|export| absolute(&export, &module)).filter(|it| it.last() == path.get(depth));
    sources.find(|source| source[..] != path[..]).map_or(module, |source| home(&source, modules))
}

fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let modules = modules();
    let imports_of = |(module, text): (&Module, &String)| {
        let starts = ["crate::", "super::"].into_iter().flat_map(|word| text.match_indices(word));
        let paths = starts.filter(|(at, _)| !text[..*at].ends_with(':')).flat_map(|(at, _)| expand(&text[at..]));
        (module.clone(), paths.map(|path| home(&absolute(&path, module), &modules)).collect())
    };
    modules.iter().map(imports_of).collect()
}

#[test]
fn each_layer_uses_only_those_that_the_table_allows() {
    let page = std::fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    for (module, used) in imports() {
        let row = page.lines().find(|line| line.starts_with(&format!("| `{}` |", module[0])));
        let allowed = row.unwrap_or_else(|| panic!("the table lacks {}", module[0])).split('|').nth(3).unwrap();
        for layer in used.iter().map(|used| &used[0]).filter(|layer| ![&module[0], "util"].contains(&layer.as_str())) {
            assert!(allowed.trim() == "all" || allowed.contains(&format!("`{layer}`")), "{module:?} uses {layer}");
        }
    }
}

/// A folder's own `mod.rs` and the files in it are one whole, and may use each other.
#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut imports = imports();
    imports
        .iter_mut()
        .for_each(|(module, used)| used.retain(|other| !module.starts_with(other) && !other.starts_with(module)));
    let leads_to = |start: &Module, goal: &Module| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![start]);
        while let Some(module) = next.pop() {
            next.extend(imports.get(module).into_iter().flatten().filter(|used| seen.insert(*used)));
        }
        seen.contains(goal)
    };
    let steps = imports.iter().flat_map(|(from, used)| used.iter().map(move |to| (from, to)));
    let steps = steps.filter(|(from, to)| leads_to(to, from));
    let steps: Vec<_> = steps.map(|(from, to)| format!("{} > {}", from.join("/"), to.join("/"))).collect();
    assert!(steps.is_empty(), "{}", steps.join("\n"));
}

/// The modules at or below these paths. A path that matches nothing has been moved, and would check nothing.
fn modules_in(paths: &[&str]) -> BTreeMap<String, String> {
    let is_in = |module: &str, path: &str| Path::new(module).starts_with(path);
    let mut found: BTreeMap<_, _> = modules().into_iter().map(|(module, text)| (module.join("/"), text)).collect();
    found.retain(|module, _| paths.iter().any(|path| is_in(module, path)));
    for path in paths {
        assert!(found.keys().any(|module| is_in(module, path)), "there is no module {path}");
    }
    found
}

fn has_word(text: &str, word: &str) -> bool {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').any(|found| found == word)
}

const SESSION: [&str; 4] = ["mqtt/session", "mqtt/send", "mqtt/self_check", "mqtt/commands"];

#[test]
fn drivers_behaviours_and_the_session_do_no_io_and_read_no_clock() {
    let pure = [&SESSION[..], &["driver", "families", "behaviour", "line/scheduler"]].concat();
    for (module, text) in modules_in(&pure) {
        for word in ["tokio", "::now()", ".elapsed()", "std::io", "std::fs"] {
            assert!(!text.contains(word), "{module} has {word}");
        }
    }
}

#[test]
fn the_session_does_not_call_the_bridge() {
    for (module, text) in modules_in(&SESSION) {
        assert!(!has_word(&text, "Bridge"), "{module} knows Bridge; let it return an action");
    }
}

#[test]
fn the_general_layers_know_no_family() {
    let general = ["model", "behaviour", "driver", "line", "bridge", "mqtt", "web", "config", "transcript", "daemon"];
    // These read or describe the files that only Modbus has, or name the keys of other programs.
    let may_know_modbus = modules_in(&[
        "config/description_file",
        "config/devices/descriptions",
        "config/import",
        "config/schema",
        "config/yaml/foreign_keys",
    ]);
    for (module, text) in modules_in(&general) {
        let text = text.to_lowercase();
        for family in ["laurent", "om621", "gsnet", "swse", "modbus"] {
            let is_allowed = family == "modbus" && may_know_modbus.contains_key(&module);
            assert!(is_allowed || !text.contains(family), "{module} knows {family}");
        }
    }
}

#[test]
fn no_family_uses_another() {
    let family_of = |module: &Module| module.get(1).cloned().filter(|_| module[0] == "families");
    for (module, used) in imports() {
        let Some(family) = family_of(&module) else { continue };
        for other in used.iter().filter_map(family_of) {
            assert_eq!(other, family, "{module:?} uses another family");
        }
    }
}

#[test]
fn only_the_parser_knows_serde_yaml() {
    let mut users = modules();
    users.retain(|_, text| has_word(text, "serde_yaml"));
    assert_eq!(users.keys().map(|module| module.join("/")).collect::<Vec<_>>(), ["config/yaml/parser"]);
}

#[test]
fn each_file_that_the_architecture_page_names_exists() {
    let page = std::fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let code_spans = page.split('`').skip(1).step_by(2);
    let is_file = |span: &&str| [".rs", ".js", ".py", ".md"].iter().any(|ending| span.ends_with(ending));
    let files: Vec<&str> = code_spans.filter(is_file).collect();
    assert!(files.len() > 20, "{files:?}");
    for file in files {
        assert!(root().join("src").join(file).exists() || root().join(file).exists(), "there is no {file}");
    }
}
