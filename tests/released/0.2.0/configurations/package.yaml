# yaml-language-server: $schema=/usr/share/fieldbridge/bridge.schema.json
#
# Name your broker and your devices here. Then start the bridge:  sudo systemctl enable --now fieldbridge
# After a change to the devices:                                  sudo systemctl reload fieldbridge
# Every key is described in /usr/share/doc/fieldbridge/docs/configuration.md.

mqtt:
  url: mqtt://127.0.0.1:1883
  # username: fieldbridge
  # password: ${MQTT_PASSWORD}        # anyone can read this file, so set secrets in /etc/fieldbridge/environment
  retained_commands: refuse           # a command that the broker keeps could come again unasked

# web:                                # the status page
#   listen: 0.0.0.0:8099
#   token: ${WEB_TOKEN}

devices: {}                           # remove the {} when you add a device
  # garage:
  #   type: laurent
  #   port: tcp://192.168.0.101:2424
  #   password: ${LAURENT_PASSWORD}
  # press:
  #   type: om621
  #   port: /dev/ttyUSB0              # `fieldbridge scan` lists the ports, and finds the devices on one
  #   address: 1
