# A unit with settings that are off by default. A test lets it ignore all but the last.
format: 1
protocol: modbus
points:
  level: {type: sensor, holding: 0}
  first: {type: number, holding: 100, entity_category: config, enabled: false}
  second: {type: number, holding: 200, entity_category: config, enabled: false}
  third: {type: number, holding: 300, entity_category: config, enabled: false}
  last: {type: number, holding: 400, entity_category: config, enabled: false}
