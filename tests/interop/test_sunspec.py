"""pysunspec2 judges in both directions: its client reads our simulator, and the bridge reads its model definitions."""

import json
import socketserver
import struct
import threading
from importlib.resources import files

import pytest
from conftest import eventually
from home_assistant import HomeAssistant
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP


def pairs(text):
    return dict(pair.split("=") for pair in text.split())


AC = "power=W frequency=Hz current=A apparent_power=VA power_factor=PF "
PHASES = "current_l1=AphA current_l2=AphB current_l3=AphC voltage_l1=PhVphA voltage_l2=PhVphB voltage_l3=PhVphC "
TEMPERATURES = "temperature=TmpCab heat_sink_temperature=TmpSnk "
INVERTER = pairs(
    AC + PHASES + TEMPERATURES + "energy=WH reactive_power=VAr dc_power=DCW dc_voltage=DCV dc_current=DCA "
    "voltage_l1_l2=PPVphAB voltage_l2_l3=PPVphBC voltage_l3_l1=PPVphCA"
)
DER = pairs(
    AC + TEMPERATURES + "energy=TotWhInj absorbed_energy=TotWhAbs reactive_power=Var voltage=LNV "
    "current_l1=AL1 current_l2=AL2 current_l3=AL3 voltage_l1=VL1 voltage_l2=VL2 voltage_l3=VL3 "
    "voltage_l1_l2=VL1L2 voltage_l2_l3=VL2L3 voltage_l3_l1=VL3L1 power_l1=WL1 power_l2=WL2 power_l3=WL3"
)
METER = pairs(
    AC + PHASES + "import_energy=TotWhImp export_energy=TotWhExp reactive_power=VAR voltage=PhV "
    "power_l1=WphA power_l2=WphB power_l3=WphC"
)
STRING = pairs("power=DCW energy=DCWH voltage=DCV current=DCA")
# For each model, the name in its definition of each of the bridge's points.
NAMES = {
    **dict.fromkeys([101, 102, 103, 111, 112, 113], INVERTER),
    **dict.fromkeys([201, 202, 203, 204, 211, 212, 213, 214], METER),
    701: DER,
    123: pairs("power_limit=WMaxLimPct power_limit_revert_time=WMaxLimPct_RvrtTms grid_connection=Conn"),
    704: pairs("power_limit=WMaxLimPct power_limit_revert_time=WMaxLimPctRvrtTms"),
    124: pairs(
        "battery_level=ChaState battery_voltage=InBatV battery_reserve=MinRsvPct battery_charge_limit=InWRte "
        "battery_discharge_limit=OutWRte battery_grid_charging=ChaGriSet"
    ),
    713: pairs("battery_level=SoC battery_health=SoH battery_capacity=WHRtg"),
    802: pairs(
        "battery_level=SoC battery_power=W battery_voltage=V battery_current=A battery_health=SoH "
        "battery_capacity=WHRtg battery_cycles=NCyc"
    ),
}
STATES = {"St": 5, "InvSt": 4, "ChaSt": 4, "StorCtl_Mod": 2}
STATE_POINTS = {"status": "throttled", "battery_status": "charging", "battery_limits": "discharge"}


def encode(point, position):
    """Gives each value and each scale factor of a model another number than its neighbours."""
    size, kind = 2 * point["size"], point["type"]
    if kind == "string":
        return point["name"].encode().ljust(size, b"\0")[:size]
    if kind == "float32":
        return struct.pack(">f", 100.25 + position)
    if kind == "sunssf":
        return struct.pack(">h", -(position % 3))
    number = 1 if kind == "enum16" else 70_000 + position if size > 2 else 40 + position
    return STATES.get(point["name"], -number if kind == "int16" else number).to_bytes(size, signed=True)


def lay_out(number):
    group = json.loads((files("sunspec2") / f"models/json/model_{number}.json").read_text())["group"]
    repeated = [point for inner in group.get("groups", []) for point in inner["points"]]
    points = group["points"] + repeated * (6 if number == 160 else 1)
    body = b"".join(encode(point, position) for position, point in enumerate(points[2:]))
    if number == 160:
        body = body[:12] + struct.pack(">H", 6) + body[14:]
    return struct.pack(">HH", number, len(body) // 2) + body


class Device(socketserver.ThreadingTCPServer):
    """A Modbus TCP server with these models from holding register 40000 on."""

    daemon_threads = True

    def __init__(self, models):
        super().__init__(("127.0.0.1", 0), Connection)
        self.memory = bytearray(b"SunS" + b"".join(map(lay_out, models)) + b"\xff\xff\0\0")
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def answer(self, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        start, end = 2 * (address - 40_000), 2 * (address - 40_000 + count)
        if start < 0 or end > len(self.memory) or count > 125 or function not in (3, 16):
            return bytes([function | 0x80, 2])
        if function == 16:
            self.memory[start:end] = request[6:]
            return request[:5]
        return bytes([3, 2 * count]) + self.memory[start:end]


class Connection(socketserver.StreamRequestHandler):
    def handle(self):
        while len(header := self.rfile.read(7)) == 7:
            reply = self.server.answer(self.rfile.read(header[5] - 1))
            self.wfile.write(header[:5] + bytes([len(reply) + 1, header[6]]) + reply)


def judge(port):
    client = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=port, timeout=30)
    client.scan()
    client.close()
    return client


def expected_numbers(client):
    """What the bridge should publish, by pysunspec2's reading of the device."""
    groups, meters = [], 0
    for model in client.model_list:
        names = NAMES.get(model.model_id, {})
        meters += names is METER
        groups.append(("" if names is not METER else "meter_" if meters == 1 else f"meter_{meters}_", names, model))
        if model.model_id == 160:
            groups += [(f"string_{number}_", STRING, module) for number, module in enumerate(model.module, 1)]
    numbers = {}
    for prefix, names, group in groups:
        numbers |= {prefix + name: group.points[theirs].cvalue for name, theirs in names.items()}
    return {name: number for name, number in numbers.items() if number}


def run_bridge(site, port):
    """Returns the listener, and the states of all points."""
    site.start_broker()
    keys = {"type": "modbus", "model": "sunspec", "port": f"tcp://127.0.0.1:{port}", "poll": "100ms"}
    site.configure({"pv": keys | {"timeout": "20s", "points": {"*": {"enabled": True}}}})
    listener = site.listen()
    site.start_bridge()
    listener.expect("fieldbridge/pv/availability", "online")
    prefix = "fieldbridge/pv/"
    states = {topic.removeprefix(prefix): state for topic, state in listener.messages if topic.startswith(prefix)}
    del states["availability"]
    return listener, states


def as_numbers(states):
    return {name: float(state.replace("ON", "1")) for name, state in states.items() if name not in STATE_POINTS}


@pytest.mark.parametrize(
    "models",
    [
        [1, 103, 120, 123, 124, 160, 1, 203, 1, 201, 1, 202, 1, 204],
        [1, 113, 802, 1, 213, 211, 212, 214],
        [1, 701, 704, 713],
        [1, 101],
        [1, 112],
    ],
    ids=str,
)
def test_the_bridge_reads_each_model_as_pysunspec2_does(site, models):
    with Device(models) as device:
        port = device.server_address[1]
        listener, states = run_bridge(site, port)
        assert as_numbers(states) == pytest.approx(expected_numbers(judge(port)))
        assert "status" in states and all(states.get(name, state) == state for name, state in STATE_POINTS.items())
        for number, enable in {123: "WMaxLim_Ena", 704: "WMaxLimPctEna"}.items():
            for limit, is_enabled in [(100, 0), (60, 1)] * (number in models):
                assert listener.command("pv/power_limit", str(limit)) == "ok"
                written = judge(port).models[number][0].points
                assert (written["WMaxLimPct"].cvalue, written[enable].value) == (limit, is_enabled)
        device.shutdown()


@pytest.mark.parametrize("layout", ["int", "float"])
def test_pysunspec2_reads_the_simulator_as_the_bridge_does(site, layout):
    port = int(site.simulate("modbus", "--model=sunspec", f"--with=layout {layout}").port.split(":")[-1])
    client = judge(port)
    assert [model.model_id % 10 for model in client.model_list] == [1, 3, 3, 0, 1, 3]
    assert (client.common[0].Md.value, client.common[1].SN.value) == ("Inverter 5000", "MTR0001")
    expected = expected_numbers(client)
    assert (expected["power"], expected["string_1_power"], expected["meter_power"]) == (2400, 1440, -1950)
    _, states = run_bridge(site, port)
    assert as_numbers(states) == pytest.approx(expected | {"power_limit_revert_time": 0})


def test_home_assistant_takes_every_point_and_the_totals_suit_its_energy_dashboard(site):
    with Device([1, 103, 701, 123, 124, 802, 160, 1, 203]) as device:
        _, states = run_bridge(site, device.server_address[1])
        ha = HomeAssistant(site)
        try:
            eventually(lambda: all(f"fieldbridge-pv-{name}" in ha.entities() for name in states), "every entity")
            for name in ("energy", "string_1_energy", "meter_import_energy", "meter_export_energy"):
                shown = ha.attributes(f"pv-{name}")
                classes = [shown[key] for key in ("device_class", "state_class", "unit_of_measurement")]
                assert classes == ["energy", "total_increasing", "Wh"]
            assert ha.problems() == []
        finally:
            ha.stop()
            device.shutdown()
