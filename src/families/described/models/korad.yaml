format: 1
model: Korad KA3005P
manufacturer: Korad
tried: Against its examples only, which follow the protocol's description in the sigrok wiki. Never against a real supply.

# Neither requests nor replies have an end character, so only pauses separate the frames.
# A KA3005PS needs `send: {end: "\n"}`, and a Velleman PS3005D V1.3 a longer `gap`.
line: {gap: 80ms}
receive: {silence: 50ms}

reads:
  - {ask: "STATUS?", reply: "{status:byte}"}

points:
  voltage: {type: sensor, read: "VOUT1?", unit: V, device_class: voltage}
  current: {type: sensor, read: "IOUT1?", unit: A, device_class: current}
  voltage_setting:
    type: number
    read: "VSET1?"
    write: "VSET1:{:05.2f}"
    poll: 5s
    min: 0
    max: 31
    unit: V
    device_class: voltage
  current_limit:
    type: number
    read: "ISET1?"
    reply: "{:5}{...}"              # some firmware adds a stray byte
    write: "ISET1:{:05.3f}"
    poll: 5s
    min: 0
    max: 5.1
    unit: A
    device_class: current
  output: {type: switch, from: status, bit: 6, write: "OUT{}"}
  regulation: {type: sensor, from: status, bit: 0, values: {constant current: 0, constant voltage: 1}}

examples:
  - {reply: "12.34", values: {voltage: 12.34}}
  - {reply: "1.500K", values: {current_limit: 1.5}}
  - {reply: "0.2007", values: {current_limit: 0.2}}    # from an owner of a Tenma 72-2540
  - {reply: "\x41", values: {output: "ON", regulation: constant voltage}}
