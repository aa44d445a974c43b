mqtt:
  url: mqtt://mosquitto:1883

devices:
  press:
    type: om621
    port: /dev/ttyUSB0
    address: 1
