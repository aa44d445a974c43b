//! Nothing outside can stall or swell the bridge.

use crate::support::{Process, Sim, Site, device, fieldbridge, free_port, http};

#[test]
fn a_log_that_nobody_reads_costs_lines_and_holds_up_neither_commands_nor_a_stop() {
    let (site, sim, page) = (Site::new(), Sim::tcp("laurent", &[]), format!("127.0.0.1:{}", free_port()));
    let web = format!("web: {{listen: '{page}'}}");
    let file = site.configure_with("", &web, &[device("garage", "laurent", &sim, "timeout: 30s")]);
    let (_unread, log) = std::io::pipe().unwrap();
    let bridge = Process::with_log(&mut fieldbridge(&format!("run -vv -c {file}")), log);
    site.client.expect("garage/availability", "online");
    sim.control(&format!("send {}", r"#M,EIN,2,0\r\n".repeat(40_000)));
    assert_eq!(site.client.set("garage/relay_1", "ON"), "ok");
    let metrics = http(&page, "GET /metrics", "", "").1;
    let dropped = metrics.lines().find_map(|line| line.strip_prefix("fieldbridge_dropped_log_lines_total "));
    assert!(dropped.unwrap().parse::<u32>().unwrap() > 0);
    bridge.stop();
    site.client.expect("bridge/state", "offline");
}
