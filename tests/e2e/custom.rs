//! Devices that a description describes.

use crate::support::{Sim, Site, device, fieldbridge, http, page_address, run};

/// Each block of YAML in a page of the manual.
fn blocks(page: &str) -> Vec<&str> {
    page.split("```yaml\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect()
}

#[test]
fn the_guides_description_is_checked_played_and_bridged_as_the_guide_says() {
    let (site, guide) = (Site::new(), include_str!("../../docs/custom-devices.md"));
    let description = blocks(guide).into_iter().find(|block| block.starts_with("format: 1")).unwrap();
    let file = site.path("oven.yaml");
    std::fs::write(&file, description).unwrap();
    let (code, listed, _) = run(fieldbridge("check --model").arg(&file));
    assert!(code == 0 && guide.contains(&listed), "{listed}");
    let oven = Sim::start(&format!("custom --model {} --link {}", file.display(), site.path("oven").display()), &[]);
    site.configure_with(
        "",
        "web: {listen: '127.0.0.1:0'}",
        &[device("oven", "custom", &oven, "model: oven.yaml, raw: true")],
    );
    let bridge = site.start("bridge/state oven");
    site.client.expect("oven/temperature", "21.5");
    assert_eq!(["180", "301"].map(|value| site.client.set("oven/setpoint", value)), ["ok", "invalid"]);
    assert_eq!(site.client.command("oven/raw", "SP?")["reply"], "180");
    oven.control("stuck heating");
    assert_eq!(site.client.set("oven/heating", "ON"), "mismatch");
    assert_eq!(
        site.client.json("homeassistant/number/fieldbridge/oven-setpoint/config")["device"]["model"],
        "Lab oven"
    );
    let metrics = http(&page_address(&bridge), "GET /metrics", "", "").1;
    assert!(metrics.contains(r#"point="setpoint"} 180"#));

    let from = site.client.len();
    assert_eq!(site.client.set("bridge/reload", "PRESS"), "ok");
    assert_eq!(site.client.payloads(from, "oven/availability"), [""; 0], "an unchanged description restarts nothing");
    std::fs::write(&file, description.replace("door:", "lid:")).unwrap();
    assert_eq!(site.client.set("bridge/reload", "PRESS"), "ok");
    site.client.expect("oven/lid", "OFF");
    site.client.expect("homeassistant/binary_sensor/fieldbridge/oven-door/config", "");
    std::fs::write(&file, description.replace("{temperature}", "{temp}")).unwrap();
    assert!(site.client.command("bridge/reload", "PRESS")["message"].to_string().contains("oven.yaml:"));
    assert_eq!(oven.did(), ["01 setpoint 180", "01 heating ON"]);
}

#[test]
fn each_built_in_description_is_listed_and_its_printed_copy_works() {
    let site = Site::new();
    let listed = run(&mut fieldbridge("models")).1;
    assert_eq!(listed.lines().count(), 18);
    let start = |line: &str| {
        let name = line.split(' ').next().unwrap();
        let family = if line.contains("(type: modbus)") { "modbus" } else { "custom" };
        std::fs::write(site.path(&format!("{name}.yaml")), run(&mut fieldbridge(&format!("models {name}"))).1).unwrap();
        let sim = Sim::tcp(&format!("{family} --model {name}"), &[]);
        (device(name, family, &sim, &format!("model: ./{name}.yaml")), sim)
    };
    let (devices, _sims): (Vec<_>, Vec<_>) = listed.lines().map(start).unzip();
    let bridge = site.run(&devices);
    site.client.expect("korad/output", "ON");
    assert_eq!(site.client.set("pjlink/power", "ON"), "ok");
    assert_eq!(bridge.err.count("WARN"), 0, "{}", bridge.err.text());
}

#[test]
fn send_logs_in_and_makes_one_exchange() {
    let (site, projector) = (Site::new(), Sim::tcp("custom --model pjlink", &[]));
    let file = site.configure(&[device("beamer", "custom", &projector, "model: pjlink")]);
    let (code, reply, _) = run(fieldbridge(&format!("send -c {file} beamer")).arg("POWR ?"));
    assert_eq!((code, &*reply, projector.out.count("< ")), (0, "%1POWR=0", 1));
}
