//! Advice for keys that users know from other programs, and that have another name or place here.

const POINT_OPTION_ADVICE: &str = "a point and its options go under `points:`, as in `points: {relay_1: {name: Pump}}`";

/// Each entry has keys of zigbee2mqtt, ESPHome or Home Assistant, separated by spaces; then a key of ours that
/// identifies the kind of block in which the entry applies; and then the advice.
const FOREIGN_KEYS: &[(&str, &str, &str)] = &[
    ("frontend web_server http api", "web", "the status page is `web: {listen: 127.0.0.1:8099}`"),
    ("format", "devices", "this looks like a device's description; check it with `fieldbridge check --model FILE`"),
    ("serial uart modbus", "devices", "each device under `devices:` has its own `port` and `baud`"),
    (
        "sensor switch binary_sensor light cover",
        "devices",
        "list the device under `devices:`, and its points appear by themselves",
    ),
    ("advanced logger log_level", "devices", "the log's level is set with --log-level"),
    ("server broker host hostname address ip port", "base_topic", "write the broker as `url: mqtt://HOST:1883`"),
    ("topic_prefix prefix topic", "base_topic", "it is called `base_topic` here"),
    ("pass passwd", "password", "it is called `password` here"),
    ("ca certificate_authority", "ca_file", "name a PEM file in `ca_file`"),
    ("cert client_certificate", "cert_file", "name a PEM file in `cert_file`"),
    ("key client_certificate_key", "key_file", "name a PEM file in `key_file`"),
    ("discovery discovery_prefix", "base_topic", "discovery is set under `homeassistant:`"),
    ("keepalive qos retain", "base_topic", "the bridge chooses this itself; remove it"),
    ("discovery_topic prefix", "discovery_prefix", "it is called `discovery_prefix` here"),
    ("port host", "hosts", "write the address and the port together, as in `listen: 127.0.0.1:8099`"),
    ("auth_token auth password", "hosts", "it is called `token` here"),
    ("update_interval scan_interval interval poll_interval", "poll", "it is called `poll` here, as in `poll: 5s`"),
    ("friendly_name label", "name", "it is called `name` here"),
    ("platform", "type", "it is called `type` here"),
    (
        "host hostname ip ip_address url path device",
        "port",
        "that goes in `port`, as tcp://HOST:PORT or a path under /dev",
    ),
    ("address", "port", "this type has no address on its line; a network address goes in `port`"),
    ("slave slave_id unit_id id", "address", "it is called `address` here"),
    ("speed", "baud", "it is called `baud` here"),
    ("entities sensors switches", "points", "options for single points go under `points:`"),
    ("repeat deadband scale offset unit precision invert device_class as pulse", "points", POINT_OPTION_ADVICE),
    (
        "address register input_type register_type write_type",
        "holding",
        "write the table and the address together, as `holding: N`, `input: N`, `coil: N` or `discrete: N`",
    ),
    ("data_type value_type", "holding", "it is called `data` here, as in `data: float32`"),
    ("slave device_address", "holding", "the unit is the device's `address`, in the configuration"),
    ("accuracy_decimals decimals round", "precision", "it is called `precision` here"),
    ("multiply multiplier factor filters", "scale", "use `scale`, `offset`, `precision` and `deadband`"),
    ("delta", "deadband", "it is called `deadband` here"),
    ("min_value max_value", "min", "they are called `min` and `max` here"),
    ("force_update heartbeat", "repeat", "use `repeat`, as in `repeat: 1m`"),
    ("disabled disabled_by_default internal hidden", "deadband", "write `enabled: false`"),
    ("type platform", "as", "say what a switch drives with `as`, as in `as: light`"),
];

/// The advice for an unknown key in a block that accepts the `known` keys, if the key is another program's.
pub fn advice_for_foreign_key(key: &str, known: &[String]) -> Option<&'static str> {
    let is_known = |own_key: &str| known.iter().any(|known| known == own_key);
    for (foreign_keys, own_key, advice) in FOREIGN_KEYS {
        if is_known(own_key) && foreign_keys.split(' ').any(|foreign| foreign.eq_ignore_ascii_case(key)) {
            return Some(advice);
        }
    }
    // A key such as `relay_1` beside a device's own keys is probably a point that belongs under `points:`.
    let is_numbered = key.rsplit_once('_').is_some_and(|(_, number)| number.parse::<u16>().is_ok());
    (is_numbered && is_known("points")).then_some(POINT_OPTION_ADVICE)
}
