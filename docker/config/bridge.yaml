mqtt:
  url: mqtt://mosquitto:1883
  retained_commands: refuse

devices:
  press:
    type: om621
    port: /dev/ttyUSB0
    address: 1
