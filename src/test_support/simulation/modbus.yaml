format: 1
protocol: modbus
model: A unit whose reads have replies of one size
points:
  level: {type: sensor, holding: 10, data: float32}
  first: {type: sensor, holding: 20, data: uint32}
  second: {type: sensor, holding: 30, data: int32, swap: words}
  pump: {type: switch, coil: 0}
  lamp: {type: switch, holding: 40, write_only: true}
  out_1: {type: switch, coil: 2, enabled: false}
  out_2: {type: switch, coil: 4, enabled: false}
  out_3: {type: switch, coil: 6, enabled: false}
  out_4: {type: switch, coil: 8, enabled: false}
  out_5: {type: switch, coil: 10, enabled: false}
  out_6: {type: switch, coil: 12, enabled: false}
