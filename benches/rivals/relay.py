"""The script that a user would write: asyncio and aiomqtt. Each publish waits for its PUBACK."""

import asyncio
import os
import socket

import aiomqtt

QOS = int(os.environ["QOS"])


async def commands(mqtt: aiomqtt.Client, writer: asyncio.StreamWriter) -> None:
    async for message in mqtt.messages:
        relay = message.topic.value.split("/")[2]
        writer.write(b"$KE,REL,%s,%s\r\n" % (relay.encode(), message.payload))
        await writer.drain()


async def events(mqtt: aiomqtt.Client, reader: asyncio.StreamReader) -> None:
    async for line in reader:
        if line.startswith(b"#M,EIN,"):
            _, _, number, value = line.decode().strip().split(",")
            await mqtt.publish(f"io/input/{number}", value, qos=QOS)


async def main() -> None:
    reader, writer = await asyncio.open_connection("127.0.0.1", int(os.environ["DEV_PORT"]))
    nodelay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, int(os.environ["NODELAY"]))]
    async with aiomqtt.Client("127.0.0.1", int(os.environ["MQTT_PORT"]), socket_options=nodelay) as mqtt:
        await mqtt.subscribe("io/relay/+/set", qos=QOS)
        await asyncio.gather(commands(mqtt, writer), events(mqtt, reader))


asyncio.run(main())
