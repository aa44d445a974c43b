mqtt:
  url: mqtt://mosquitto:1883

web:
  listen: 0.0.0.0:8099
  token_file: /token/token    # see compose.yaml
  edit: true                  # devices can be added and changed on the page

devices: {}                   # they can also be set here, in place of the {}
