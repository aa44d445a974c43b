"""Each way of installing. The builds are debug ones in the checkout's target folder, to save time."""

import http.server
import json
import os
import re
import shlex
import shutil
import subprocess
import tarfile
import threading
import urllib.error
import urllib.request

import jsonschema
import pytest
import yaml
from conftest import BINARY, ROOT, VERSION, eventually, free_port

TARGET = ["--target-dir", ROOT / "target/installing"]


FROM_PATH, FROM_GIT, WITHOUT_BROKER = re.findall(
    r"^cargo install [^#\n]+", (ROOT / "docs/installing.md").read_text(), re.M
)


def install(site, command, folder=ROOT):
    """Runs a command of docs/installing.md."""
    words = command.replace("URL", ROOT.as_uri()).split()
    subprocess.run([*words, "--debug", "--root", site.folder, *TARGET], cwd=folder, check=True)
    return site.folder / "bin/fieldbridge"


def packaged(site):
    subprocess.run(["cargo", "package", "--locked", "--no-verify", "--allow-dirty", *TARGET], cwd=ROOT, check=True)
    with tarfile.open(TARGET[1] / f"package/fieldbridge-{VERSION}.crate") as crate:
        crate.extractall(site.folder)
    return FROM_PATH, site.folder / f"fieldbridge-{VERSION}"


@pytest.mark.packaging
@pytest.mark.parametrize(
    "source",
    [lambda _: [FROM_PATH], lambda _: [FROM_GIT], packaged],
    ids=["path", "git", "crate"],
)
def test_an_installed_binary_runs_the_demo_outside_the_checkout(site, source):
    site.start_demo(install(site, *source(site)))
    site.listen().expect("fieldbridge/garage/availability", "online")


@pytest.mark.packaging
def test_the_bridge_builds_without_the_embedded_broker(site):
    binary = install(site, WITHOUT_BROKER)
    site.start_broker()
    site.configure({"panel": {"type": "swse", "port": site.simulate("swse").port}})
    site.start(binary, "run", cwd=site.folder)
    site.listen().expect("fieldbridge/panel/availability", "online")
    demo = subprocess.run([binary, "demo", "--broker-port=0", "--web-port=0"], capture_output=True, text=True)
    assert demo.returncode == 2 and "needs the embedded broker" in demo.stderr


def add_on_the_page(page, name, keys, **headers):
    body = json.dumps({"action": "save", "id": name, "keys": keys}).encode()
    browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert "saved" in json.load(browser.open(urllib.request.Request(f"http://{page}/api/edit", body, headers)))


@pytest.fixture
def supervisor(site):
    """Offers a broker as the Supervisor's /services/mqtt does, to the right token only."""
    password = "p \"$w'#: {x}"

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            known = (self.path, self.headers["Authorization"]) == ("/services/mqtt", "Bearer right")
            data = {"host": "127.0.0.1", "port": site.port, "ssl": False, "username": "addons", "password": password}
            self.send_response(200 if known else 400)
            self.end_headers()
            self.wfile.write(json.dumps({"result": "ok", "data": data} if known else {"result": "error"}).encode())

    subprocess.run(["mosquitto_passwd", "-c", "-b", site.folder / "passwords", "addons", password], check=True)
    site.start_broker(f"password_file {site.folder / 'passwords'}")
    (site.folder / "options.json").write_text('{"log_level": "debug"}')
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield os.environ | {
            "SUPERVISOR_URL": f"http://127.0.0.1:{server.server_port}",
            "FIELDBRIDGE_CONFIG": str(site.folder / "bridge.yaml"),
            "ADDON_OPTIONS": str(site.folder / "options.json"),
        }
        server.shutdown()


def test_the_add_on_takes_its_broker_from_the_supervisor(site, supervisor):
    def start(token):
        return site.start(BINARY, "addon", env=supervisor | {"SUPERVISOR_TOKEN": token, "ADDON_LISTEN": "127.0.0.1:0"})

    refused = start("wrong")
    refused.wait_for("install and start the Mosquitto broker add-on")
    assert refused.child.wait(30) == 1
    first = start("right")
    first.wait_for("connected to the broker")
    page = re.search(r"http://([\d.:]+)", first.wait_for("the status page is at"))[1]
    add_on_the_page(page, "garage", {"type": "laurent", "port": site.simulate("laurent").port})
    first.wait_for('online device="garage"')
    first.end()
    file = site.folder / "bridge.yaml"
    board = site.simulate("swse", "--with=contacts A")
    devices = f"devices: {{panel: {{type: swse, port: '{board.port}', points: {{contact_a: {{max_on: 1h}}}}}}}}"
    # As release 0.1.0 wrote it, without a `web` block.
    file.write_text(file.read_text().split("web:")[0] + devices)
    second = start("right")
    second.wait_for('online device="garage"')
    second.wait_for('online device="panel"')
    second.wait_for("the status page is at")
    second.wait_for("connected to the broker")
    eventually((site.folder / "state.json").exists, "a state file beside the options")
    assert "$w" not in "".join(first.lines + second.lines) + file.read_text()


def test_the_add_on_restores_a_backup_once_unless_its_data_would_be_lost(site, supervisor):
    old = site.folder / "old"
    old.mkdir()
    board = {"type": "swse", "port": site.simulate("swse").port}
    (old / "devices.yaml").write_text(json.dumps({"format": 1, "devices": {"panel": board}}))
    mqtt = {"url": "${MQTT_URL}", "username": "${MQTT_USERNAME}", "password": "${MQTT_PASSWORD}"}
    environment = supervisor | {"SUPERVISOR_TOKEN": "right", "ADDON_LISTEN": "127.0.0.1:0"}
    for keys, outcome in [({"state_file": "/not/kept/state.json"}, "does not keep"), ({}, 'online device="panel"')]:
        (old / "site.yaml").write_text(json.dumps({"mqtt": mqtt} | keys))
        subprocess.run([BINARY, "backup", site.folder / "restore.tar.gz", "-c", old / "site.yaml"], check=True)
        addon = site.start(BINARY, "addon", env=environment)
        addon.wait_for(outcome)
        addon.wait_for("connected to the broker")
        addon.end()
        assert not (site.folder / "restore.tar.gz").exists()


def test_the_add_on_and_the_compose_file_name_this_version_and_the_ports_that_are_used():
    addon = yaml.safe_load((ROOT / "packaging/addon/config.yaml").read_text())
    assert (addon["version"], addon["map"]) == (VERSION, [{"type": "app_config", "read_only": False}])
    assert f"0.0.0.0:{addon['ingress_port']}" in subprocess.check_output([BINARY, "addon", "--help"], text=True)
    # The page must be reachable through ingress only.
    assert list(addon["ports"]) == list(addon["ports_description"]) == ["8003/tcp"]
    service = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]["fieldbridge"]
    web = yaml.safe_load((ROOT / "docker/config/bridge.yaml").read_text())["web"]
    assert (service["image"], service["ports"], web["listen"]) == (
        f"fieldbridge:{VERSION}",
        ["8099:8099"],
        "0.0.0.0:8099",
    )


def test_the_files_that_the_image_is_compiled_from_are_let_in_and_make_a_whole_package(tmp_path):
    compiler = (ROOT / "docker/Dockerfile").read_text().split("FROM scratch")[0]
    let_in = re.findall(r"^!(.+)$", (ROOT / "docker/Dockerfile.dockerignore").read_text(), re.M)
    for sources, place in re.findall(r"^COPY (.+) (\S+)$", compiler, re.M):
        for name in sources.split():
            assert name in let_in
            if (ROOT / name).is_dir():
                shutil.copytree(ROOT / name, tmp_path / place)
            else:
                (tmp_path / place).mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / name, tmp_path / place)
    metadata = subprocess.check_output(["cargo", "metadata", "--no-deps", "--format-version=1"], cwd=tmp_path)
    assert all(os.path.exists(target["src_path"]) for target in json.loads(metadata)["packages"][0]["targets"])


def test_the_compose_files_settings_work_and_its_page_asks_for_the_token(site):
    dockerfile = (ROOT / "docker/Dockerfile").read_text()
    health, command = (json.loads(words) for words in re.findall(r"CMD (\[.+\])", dockerfile))
    compose = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
    mounted = [volume.split(":")[0] for each in compose["services"].values() for volume in each["volumes"]]
    assert all(name in compose["volumes"] or (ROOT / "docker" / name).exists() for name in mounted)

    make_token = ["sh", ROOT / "docker/make-token", site.folder / "token"]
    assert subprocess.check_output([*make_token, "quietly"]) == b""
    token = (site.folder / "token").read_text()
    assert len(token) == 32 and subprocess.check_output([*make_token, "show"], text=True) == token + "\n"

    site.start_broker((ROOT / "docker/mosquitto.conf").read_text().replace("listener 1883", ""))
    settings, page = (ROOT / "docker/config/bridge.yaml").read_text(), f"127.0.0.1:{free_port()}"
    for inside, here in {
        "mosquitto:1883": f"127.0.0.1:{site.port}",
        "0.0.0.0:8099": page,
        "/token/token": "token",
    }.items():
        assert inside in settings
        settings = settings.replace(inside, here)
    (site.folder / "in-container.yaml").write_text(settings)
    env = os.environ | {"FIELDBRIDGE_CONFIG": str(site.folder / "in-container.yaml")}

    def is_healthy():
        return subprocess.run([BINARY, *health[1:]], env=env).returncode == 0

    assert not is_healthy()
    site.start(BINARY, *command, env=env)
    eventually(is_healthy)
    meter = {"type": "om621", "port": site.simulate("om621", "--address=1").port, "address": 1}
    with pytest.raises(urllib.error.HTTPError, match="401"):
        add_on_the_page(page, "press", meter)
    add_on_the_page(page, "press", meter, Authorization=f"Bearer {token}")
    site.listen().expect("fieldbridge/press/availability", "online")


def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path):
    unit = tmp_path / "fieldbridge.service"
    text = (ROOT / "packaging/fieldbridge.service").read_text()
    unit.write_text(text.replace("/usr/bin/fieldbridge", shlex.quote(BINARY)))
    verified = subprocess.run(["systemd-analyze", "verify", "--man=no", unit], capture_output=True, text=True)
    assert (verified.returncode, verified.stderr) == (0, "")
    subprocess.run(["systemd-analyze", "security", "--offline=true", "--threshold=20", unit], check=True)


def test_the_schema_takes_every_example_and_catches_mistakes():
    schema = json.loads(subprocess.check_output([BINARY, "schema"]))
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    shipped = [ROOT / name for name in ("bridge.yaml.example", "docker/config/bridge.yaml", "packaging/bridge.yaml")]
    for file in [*shipped, *(ROOT / "examples").glob("*.yaml")]:
        validator.validate(yaml.safe_load(file.read_text()))
    validator.validate({"devices": {"a": {"type": "laurent", "port": "p", "password_file": "f"}}})
    for wrong in (
        {"type": "gsnet"},
        {"type": "om621", "adress": 1},
        {"type": "om621", "poll": "5"},
        {"type": "laurent", "address": 1},
        {"type": "swse", "points": {"contact_a": {"nmae": "x"}}},
    ):
        assert not validator.is_valid({"devices": {"a": {"port": "p", **wrong}}}), wrong
