format: 1
model: MT-SICS balance
tried: Against its examples only, which follow the exchanges in InstrumentKit's tests. Never against a real balance.

# The balance must be set to grams. In another unit its replies do not match, rather than give a wrong weight.
send: {end: "\r\n"}
receive: {end: "\r\n"}
refused: [ES, ET, EL, "{_:1} I", "{_:1} L", "T +", "T -", "Z +", "Z -"]
ignore: ["I4 A {...}"]              # its serial number, when it is switched on

reads:
  - ask: SI
    reply: "S {stable} {weight} g"
    unknown: ["S +", "S -", "S {...}Error{...}"]    # overload, underload, and a fault in the weight's place

points:
  weight: {type: sensor, unit: g, device_class: weight}
  stable: {type: binary_sensor, values: {"ON": S, "OFF": D}}
  # These commands wait until the weight is stable.
  tare: {type: button, write: T, ack: "T S {...}", timeout: 10s}
  zero: {type: button, write: Z, ack: Z A, timeout: 10s}

examples:
  - {reply: "S S     100.00 g\r\n", values: {weight: 100, stable: "ON"}}
  - {reply: "S D 1.234 g\r\n", values: {weight: 1.234, stable: "OFF"}}
  - {reply: "S +\r\n", values: {weight: null}}
  - {reply: "S S  Error 10b\r\n", values: {weight: null}}
  - {reply: "ES\r\n"}
