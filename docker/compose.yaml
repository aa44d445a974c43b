# Put your devices in config/bridge.yaml and your adapter under `devices:`, then: docker compose up -d
services:
  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports:
      # This broker takes anyone's commands, so only this machine can reach it. See mosquitto.conf.
      - 127.0.0.1:1883:1883
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro

  fieldbridge:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    restart: unless-stopped
    depends_on: [mosquitto]
    volumes:
      - ./config:/config:ro
    devices:
      - ${SERIAL_PORT:-/dev/ttyUSB0}:/dev/ttyUSB0
    # The host's number for the port's group: stat -c %g /dev/ttyUSB0
    group_add: ["${SERIAL_GROUP:-20}"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
