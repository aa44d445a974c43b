format: 1
model: Voltronic inverter (PI30)
manufacturer: Voltronic
tried: Against the recorded replies in the mppsolar package, and some that owners have published. Never against a real inverter.

line: {baud: 2400}
poll: 5s
timeout: 2s
send: {end: "\r"}
receive: {end: "\r"}
checksum: {type: crc16_xmodem, as: bytes, avoid: [0x28, 0x0d, 0x0a, 0x00]}
refused: ["(NAK"]

reads:
  - ask: QPIGS
    reply: "({grid_voltage} {grid_frequency} {output_voltage} {output_frequency} {_} {load_power} {load} {_}
      {battery_voltage} {charging_current} {battery} {temperature} {_} {pv_voltage} {_} {discharging_current} {status:b8}{...}"
  - {ask: QMOD, reply: "({mode:1}"}
  - {ask: QPIRI, reply: "({_*16} {output_priority:1} {charger_priority:1} {...}", poll: 1m}

points:
  grid_voltage: &volts {type: sensor, unit: V, device_class: voltage}
  grid_frequency: &hertz {type: sensor, unit: Hz, device_class: frequency}
  output_voltage: *volts
  output_frequency: *hertz
  load_power: {type: sensor, unit: W, device_class: power}
  load: {type: sensor, unit: "%"}
  battery_voltage: *volts
  charging_current: &amperes {type: sensor, unit: A, device_class: current}
  discharging_current: *amperes
  battery: {type: sensor, unit: "%", device_class: battery}
  # Models of 1 to 3 kVA give a raw number in the hundreds here.
  temperature: {type: sensor, unit: °C, device_class: temperature, max: 150, entity_category: diagnostic}
  pv_voltage: {<<: *volts, name: PV voltage}
  charging: {type: binary_sensor, from: status, bit: 2, device_class: battery_charging}
  load_on: {type: binary_sensor, from: status, bit: 4, device_class: power}
  mode:
    type: sensor
    values: {power on: P, standby: S, line: L, battery: B, fault: F, power saving: H, shutdown: D, bypass: Y,
      eco: E, charge: C}
  # The inverter keeps these in its flash memory, so do not write them every few minutes.
  output_priority:
    type: select
    values: {utility: 0, solar: 1, SBU: 2}
    write: "POP{:02}"
    ack: "(ACK"
    entity_category: config
  charger_priority:
    type: select
    values: {utility: 0, solar: 1, solar and utility: 2, solar only: 3}
    write: "PCP{:02}"
    ack: "(ACK"
    entity_category: config

examples:
  # This example is made up, and so has no checksum.
  - reply: "(231.4 50.0 230.1 50.0 0460 0412 009 401 53.10 005 087 0038 0003 151.2 53.14 00000 00010110 00 00 00455 010"
    values: {grid_voltage: 231.4, load_power: 412, battery_voltage: 53.1, battery: 87, pv_voltage: 151.2, charging: "ON"}
  - {reply: "(L", values: {mode: line}}
  - {reply: "(ACK\x39\x20\r"}
  # From an owner of an Axpert VM IV, which does not increase a zero byte in its checksum.
  - reply: "(230.0 49.9 230.0 49.9 0805 0751 020 448 29.00 000 100 0037 02.3 271.1 00.00 00007 00010000 00 00 00647 011 0 00 0000\0\xe7\r"
    values: {load_power: 751, temperature: 37}
  # From other owners, without their checksums.
  - reply: "(001.0 00.0 229.0 50.0 0000 0000 000 415 27.29 000 100 0479 0000 000.0 00.00 00001 10010000 00 04 00000 000"
    values: {battery_voltage: 27.29, temperature: null}
  - reply: "(230.0 23.9 230.0 50.0 23.9 5500 5500 48.0 49.0 48.0 57.9 57.9 2 02 060 1 2 3 1 01 0 0 00.0 0 1"
    values: {output_priority: SBU, charger_priority: solar only}
