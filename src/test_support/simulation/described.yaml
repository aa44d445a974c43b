format: 1
model: A device whose bare replies name neither it nor their point
send: {start: "#{address}", end: "\r"}
receive: {end: "\r\n"}
refused: [ERR]
reads:
  - {ask: BOTH, reply: "{address}:{first},{second}"}
points:
  level: {type: sensor, read: LEVEL}
  first: {type: sensor}
  second: {type: sensor}
  pump: {type: switch, read: PUMP, write: "PUMP {}"}
  lamp: {type: switch, write: "LAMP {}", ack: "{address} OK"}
  out_1: {type: switch, read: OUT1, reply: "{address} OUT1={}", write: "OUT1 {}", enabled: false}
  out_2: {type: switch, read: OUT2, reply: "{address} OUT2={}", write: "OUT2 {}", enabled: false}
  out_3: {type: switch, read: OUT3, reply: "{address} OUT3={}", write: "OUT3 {}", enabled: false}
  out_4: {type: switch, read: OUT4, reply: "{address} OUT4={}", write: "OUT4 {}", enabled: false}
  out_5: {type: switch, read: OUT5, reply: "{address} OUT5={}", write: "OUT5 {}", enabled: false}
  out_6: {type: switch, read: OUT6, reply: "{address} OUT6={}", write: "OUT6 {}", enabled: false}
