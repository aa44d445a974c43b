format: 1
model: The same device with binary frames, whose replies have a length and a checksum and do not name their point
hex: true
send: {start: "AA {address:1}"}
receive: {start: "55", length_field: {at: 1, plus: 4}}
checksum: {type: CRC-16/ARC}
reads:
  - {ask: "02", reply: "{_} {address:1} {first:u32} {second:bcd4le}"}
points:
  level: {type: sensor, read: "01", reply: "{_} {:f32}"}
  first: {type: sensor}
  second: {type: sensor}
  pump: {type: switch, read: "03", reply: "{_} {:u8}", write: "13 {:u8}"}
  lamp: {type: switch, write: "14 {:u8}", ack: "{_} {address:1} 06"}
  out_1: {type: switch, read: "21", reply: "{_} {address:1} 21 {:u8}", write: "31 {:u8}", enabled: false}
  out_2: {type: switch, read: "22", reply: "{_} {address:1} 22 {:u8}", write: "32 {:u8}", enabled: false}
  out_3: {type: switch, read: "23", reply: "{_} {address:1} 23 {:u8}", write: "33 {:u8}", enabled: false}
  out_4: {type: switch, read: "24", reply: "{_} {address:1} 24 {:u8}", write: "34 {:u8}", enabled: false}
  out_5: {type: switch, read: "25", reply: "{_} {address:1} 25 {:u8}", write: "35 {:u8}", enabled: false}
  out_6: {type: switch, read: "26", reply: "{_} {address:1} 26 {:u8}", write: "36 {:u8}", enabled: false}
