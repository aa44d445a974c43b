//! Tests of how bridges that share a folder get their files.

use std::fs;

use super::*;

/// A temporary folder with configurations and their stored data.
struct Site(tempfile::TempDir);

impl Site {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::create_dir_all(folder_of(&self.path(name))).unwrap();
        fs::write(self.path(name), text).unwrap();
    }

    /// This also creates the configuration file.
    fn request(&self, configuration: &str, base_topic: &str, state_file: &str) -> DataRequest {
        self.write(configuration, "");
        fs::create_dir_all(folder_of(&self.path(state_file))).unwrap();
        DataRequest {
            configuration: self.path(configuration),
            state_file: self.path(state_file),
            state_file_origin: StateFileOrigin::Default,
            base_topic: base_topic.into(),
            is_editable: true,
        }
    }

    /// Adds the bridge to the list, as a start does. Returns the paths of its state file, page devices and record.
    fn start(&self, request: &DataRequest) -> String {
        let expected = request.resolve();
        let mut owners = Owners::read(request).unwrap();
        let paths = owners.assign(request);
        fs::write(Owners::path(request), serde_json::to_vec(&owners).unwrap()).unwrap();
        assert_eq!([&expected, &request.resolve()], [&paths, &paths]);
        let name = |path: PathBuf| path.strip_prefix(request.shared_folder()).unwrap().display().to_string();
        [paths.state_file, paths.page_devices, paths.record].map(name).join(" ")
    }
}

const IN_SHARED_FOLDER: &str = "state.json devices.yaml record";
const IN_BARN_SUBFOLDER: &str = "barn.yaml.data/state.json barn.yaml.data/devices.yaml barn.yaml.data/record";

fn first_line(owner: &str) -> String {
    format!("# fieldbridge's page keeps the devices that it adds to {owner} here.\n")
}

#[test]
fn the_first_bridge_keeps_the_plain_names_whatever_the_order_of_later_starts() {
    let site = Site::new();
    let house = site.request("house.yaml", "same", "state/state.json");
    let barn = site.request("barn.yaml", "same", "state/state.json");
    let same_name = site.request("other/barn.yaml", "same", "state/state.json");
    assert_eq!(
        [&house, &barn, &barn, &house].map(|request| site.start(request)),
        [IN_SHARED_FOLDER, IN_BARN_SUBFOLDER, IN_BARN_SUBFOLDER, IN_SHARED_FOLDER]
    );
    assert_eq!(site.start(&same_name), IN_BARN_SUBFOLDER.replace("data", "data-2"));
    let folders = [&house, &barn].map(|request| request.resolve().folder);
    assert_eq!(folders, [site.path("state"), site.path("state/barn.yaml.data")]);
}

#[test]
fn resolving_writes_nothing() {
    let site = Site::new();
    assert_eq!(site.request("a.yaml", "a", "state/state.json").resolve().record, site.path("state/record"));
    assert_eq!(site.path("state").read_dir().unwrap().count(), 0);
}

#[test]
fn files_that_name_their_owners_go_to_them_in_either_order() {
    for is_reversed in [false, true] {
        let site = Site::new();
        site.write("devices.yaml", &first_line("a.yaml"));
        site.write("record/ledger.json", r#"{"owner": "b.yaml.state.json"}"#);
        let mut bridges = [
            (site.request("a.yaml", "a", "a.yaml.state.json"), "a.yaml.state.json devices.yaml a.yaml.data/record"),
            (site.request("b.yaml", "b", "b.yaml.state.json"), "b.yaml.state.json b.yaml.data/devices.yaml record"),
        ];
        bridges.rotate_left(is_reversed.into());
        for (request, expected) in bridges {
            assert_eq!(site.start(&request), expected);
        }
    }
}

#[test]
fn page_devices_that_name_a_configuration_which_is_gone_are_adopted_only_with_editing() {
    let site = Site::new();
    site.write("devices.yaml", &first_line("old.yaml"));
    let request = site.request("new.yaml", "a", "state.json");
    assert_eq!(request.resolve().page_devices, site.path("devices.yaml"));
    let not_editable = DataRequest { is_editable: false, ..request };
    assert_eq!(not_editable.resolve().page_devices, site.path("new.yaml.data/devices.yaml"));
}

#[test]
fn a_renamed_configuration_keeps_its_data_and_a_new_bridge_does_not_get_a_deleted_ones() {
    let site = Site::new();
    let paths = site.start(&site.request("old.yaml", "house", "old.yaml.state.json"));
    fs::remove_file(site.path("old.yaml")).unwrap();
    let barn = site.start(&site.request("barn.yaml", "barn", "barn.yaml.state.json"));
    assert_eq!(barn, "barn.yaml.state.json barn.yaml.data/devices.yaml barn.yaml.data/record");
    assert_eq!(site.start(&site.request("new.yaml", "house", "new.yaml.state.json")), paths);
    assert_eq!(
        site.start(&site.request("old.yaml", "shed", "old.yaml.state.json")),
        IN_BARN_SUBFOLDER.replace("barn", "old")
    );
}

#[test]
fn a_copy_of_the_folder_keeps_each_bridges_data_although_the_original_stays() {
    for state_file in ["state.json", "state/state.json"] {
        let site = Site::new();
        let request = |root: &str, name: &str| {
            site.request(&format!("{root}/{name}.yaml"), &format!("{root}/{name}"), &format!("{root}/{state_file}"))
        };
        assert_eq!(
            ["house", "barn"].map(|name| site.start(&request("first", name))),
            [IN_SHARED_FOLDER, IN_BARN_SUBFOLDER]
        );
        fs::copy(Owners::path(&request("first", "barn")), Owners::path(&request("second", "barn"))).unwrap();
        assert_eq!(
            ["barn", "house"].map(|name| site.start(&request("second", name))),
            [IN_BARN_SUBFOLDER, IN_SHARED_FOLDER]
        );
    }
}

#[test]
fn a_named_state_file_identifies_the_data_and_renaming_it_moves_no_other_file() {
    let site = Site::new();
    let named = |name: &str, file: &str| DataRequest {
        state_file_origin: StateFileOrigin::Configured,
        ..site.request(name, name, file)
    };
    assert_eq!(
        [named("a.yaml", "state.json"), named("b.yaml", "state.json")].map(|request| site.start(&request)),
        [IN_SHARED_FOLDER; 2]
    );
    assert_eq!(site.start(&named("c.yaml", "c.json")), "c.json c.yaml.data/devices.yaml c.yaml.data/record");
    assert_eq!(site.start(&named("b.yaml", "b.json")), "b.json devices.yaml record");
    let paths = named("b.yaml", "b.json").resolve();
    assert_eq!((paths.lock, &*paths.record_owner), (site.path("state.json.lock"), "state.json"));
}

#[test]
fn a_bridge_finds_its_subfolder_when_the_list_is_lost() {
    let site = Site::new();
    for file in ["state.json.lock", "devices.yaml", "record/ledger.json"] {
        site.write(&format!("barn.yaml.data/{file}"), "");
    }
    assert_eq!(site.start(&site.request("barn.yaml", "barn", "state.json")), IN_BARN_SUBFOLDER);
    assert_eq!(site.start(&site.request("house.yaml", "house", "state.json")), IN_SHARED_FOLDER);
}
