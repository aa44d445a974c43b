//! Files that include others.

use super::*;

/// Imports `config/main.yaml` from a folder with these files, and returns the names of its points and its notes.
fn import_files(files: &[(&str, &str)]) -> (String, Vec<String>) {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join("config").join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        match text.strip_prefix("link to ") {
            Some(target) => std::os::unix::fs::symlink(target, path).unwrap(),
            None => std::fs::write(path, text).unwrap(),
        }
    }
    let Import { description, left_out } =
        import(&folder.path().join("config/main.yaml"), &Selection::default()).unwrap();
    let names = Vec::from_iter(parse_as_json(&description)["points"].as_object().unwrap().keys().cloned());
    (names.join(" "), left_out)
}

const A: &str = "{name: A, address: 1}";
const LIST_OF_B: &str = "[{name: B, address: 2}]";

#[test]
fn each_form_of_include_is_followed_from_the_file_that_has_it() {
    let hub_with_b = "sensors: !include ../b.yaml";
    let package = "modbus: {sensors: !include ../b.yaml }";
    for (main, file, expected) in [
        ("automation: !include absent.yaml\nmodbus: !include more/x.yaml", hub_with_b, "b"),
        ("modbus: !include_dir_list more", hub_with_b, "b"),
        ("homeassistant: {packages: !include_dir_named more }", package, "b"),
        ("homeassistant: {packages: !include_dir_merge_named more/ }", "pump: !include ../package.yaml", "b"),
        ("sensors: !include_dir_merge_list more", "[{name: C, address: 3}]", "c"),
    ] {
        let files = [
            ("main.yaml", main),
            ("more/x.yaml", file),
            ("more/.hidden.yaml", "["),
            ("more/README.md", "["),
            ("b.yaml", LIST_OF_B),
            ("package.yaml", "modbus: {sensors: !include b.yaml }"),
        ];
        assert_eq!(import_files(&files), (expected.into(), vec![]), "{main}");
    }
}

#[test]
fn an_include_that_is_not_followed_is_named_with_its_reason() {
    for (name, reason) in [
        ("../outside.yaml", "outside the imported file's folder"),
        ("link.yaml", "outside the imported file's folder"),
        ("secrets.yaml", "holds secrets"),
        ("circle.yaml", "go round in a circle"),
        ("broken.yaml", "line 1"),
        ("absent.yaml", "No such file"),
    ] {
        let main = format!("sensors: [{A}]\nswitches: !include {name}");
        let (names, notes) = import_files(&[
            ("main.yaml", &main),
            ("../outside.yaml", LIST_OF_B),
            ("link.yaml", "link to ../outside.yaml"),
            ("secrets.yaml", LIST_OF_B),
            ("circle.yaml", "!include circle.yaml"),
            ("broken.yaml", "a: b: c"),
        ]);
        assert_eq!(names, "a");
        assert_notes(&notes, &[&format!("`switches` in `{name}`, which is not read")]);
        assert!(notes[0].contains(reason), "{notes:?}");
    }
}

#[test]
fn includes_that_multiply_end_at_a_limit() {
    let main = format!("sensors: [{A}]\nswitches: !include many.yaml");
    let (names, notes) = import_files(&[("main.yaml", &main), ("many.yaml", &"- !include many.yaml\n".repeat(30))]);
    assert!(names == "a" && notes.iter().any(|note| note.contains("over the limit of 2000 files")), "{notes:?}");
}
