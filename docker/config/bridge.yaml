mqtt:
  url: mqtt://mosquitto:1883
  retained_commands: refuse

web:
  listen: 0.0.0.0:8099
  token_file: /token/token    # see compose.yaml

devices:
  press:
    type: om621
    port: /dev/ttyUSB0
    address: 1
