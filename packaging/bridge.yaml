# yaml-language-server: $schema=/usr/share/fieldbridge/bridge.schema.json
#
# 1. Name your broker here.
# 2. Set WEB_TOKEN, and any password of the broker, in /etc/fieldbridge/environment.
# 3. Start the bridge:  sudo systemctl enable --now fieldbridge
# 4. Open http://THIS-MACHINE'S-IP-ADDRESS:8099, log in with that token as the password, and add your devices.
#
# Every key is described in /usr/share/doc/fieldbridge/docs/configuration.md.

mqtt:
  url: mqtt://127.0.0.1:1883
  # username: fieldbridge
  # password: ${MQTT_PASSWORD}        # anyone can read this file, so set secrets in /etc/fieldbridge/environment

web:
  listen: 0.0.0.0:8099
  token: ${WEB_TOKEN}
  edit: true                          # devices can be added and changed on the page

# The page's devices are kept beside it. It is named here so that commands in a shell find them too.
state_file: /var/lib/fieldbridge/state.json

# Devices can also be set here. After a change: sudo systemctl reload fieldbridge
devices: {}                           # remove the {} when you add a device
  # garage:
  #   type: laurent
  #   port: tcp://192.168.0.101:2424
  #   password: ${LAURENT_PASSWORD}
  # press:
  #   type: om621
  #   port: /dev/ttyUSB0              # `fieldbridge scan` lists the ports, and finds the devices on one
  #   address: 1
