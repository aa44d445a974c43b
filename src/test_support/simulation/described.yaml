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
