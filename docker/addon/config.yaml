name: fieldbridge
description: OM 621 meters, Laurent modules, GS-NET modules and SWSE boards on MQTT
version: 0.1.0
slug: fieldbridge
arch: [aarch64, amd64]
startup: application
boot: auto
uart: true
ingress: true
ingress_port: 8099
panel_icon: mdi:serial-port
services: [mqtt:need]
map: [addon_config:rw]
options:
  log_level: info
schema:
  log_level: list(error|warn|info|debug|trace)
