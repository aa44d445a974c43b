# A shutter, a watering valve, a two-speed fan and a wall button, which all go on working without the broker.
mqtt:
  url: mqtt://127.0.0.1:1883

devices:
  house:
    type: laurent
    port: tcp://192.168.0.101:2424
    points:
      relay_1: {name: Shutter, as: shutter, down: relay_2, travel_time: 24s, close_time: 22s}
      relay_3:
        name: Watering
        as: valve
        device_class: water
        max_on: 45m
        fail_safe: {value: CLOSE, after: 2m}
      relay_4: {name: Stair light, as: light}
      output_1: {name: Fan slow, as: fan, interlock: fan}
      output_2: {name: Fan fast, as: fan, interlock: fan}
      input_1:
        name: Wall button
        debounce: 30ms
        gestures: true
        when:
          single: {relay_4: {value: "ON", for: 3m}}
          double: {relay_1: TOGGLE}
          hold: {relay_3: CLOSE, relay_4: "OFF"}
