"""What packaging/release has left in target/dist. These need root."""

import json
import os
import shutil
import subprocess
import tarfile

import pytest
import yaml
from conftest import ROOT, VERSION

pytestmark = pytest.mark.packaging

DIST = ROOT / "target/dist"
QEMU = {"amd64": None, "arm64": "aarch64", "armhf": "arm"}
CONFIGURATION = "etc/fieldbridge/bridge.yaml"
# The commit of the release before this one.
PREVIOUS = "aea8d92"


def output(*command, **options):
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


def package(architecture):
    return DIST / f"fieldbridge_{VERSION}_{architecture}.deb"


@pytest.fixture(scope="module")
def debian(tmp_path_factory):
    """A clean Debian 12 with systemd, to be copied. DEBIAN_ROOT names one that is already made."""
    if "DEBIAN_ROOT" in os.environ:
        return os.environ["DEBIAN_ROOT"]
    folder = tmp_path_factory.mktemp("debian")
    mirrors = output("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)").split()
    mirror = next(mirror for mirror in mirrors if "security" not in mirror)
    output("debootstrap", "--variant=minbase", "--include=systemd", "bookworm", folder, mirror)
    # pytest's folders are for their owner only, which would keep the service's user out of `/`.
    folder.chmod(0o755)
    return folder


@pytest.fixture(scope="module")
def previous_package(tmp_path_factory):
    """Built from its own source and scripts, without optimisation."""
    folder = tmp_path_factory.mktemp("previous")
    subprocess.run(
        ["tar", "-xmC", folder], input=subprocess.check_output(["git", "archive", PREVIOUS], cwd=ROOT), check=True
    )
    settings = {"PROFILE": "dev", "CARGO_TARGET_DIR": str(ROOT / "target/installing")}
    output("packaging/release", "amd64", cwd=folder, env=os.environ | settings)
    return next(folder.glob("target/dist/*.deb"))


@pytest.fixture
def root(debian, tmp_path):
    output("cp", "-a", debian, tmp_path / "root")
    shutil.copy(package("amd64"), tmp_path / "root/this.deb")
    # A later release, whose own configuration has changed too.
    later = tmp_path / "later"
    output("dpkg-deb", "--raw-extract", package("amd64"), later)
    control = later / "DEBIAN/control"
    control.write_text(control.read_text().replace(f"Version: {VERSION}", f"Version: {VERSION}+1"))
    (later / CONFIGURATION).write_text((later / CONFIGURATION).read_text() + "# new\n")
    output("dpkg-deb", "-Znone", "--build", later, tmp_path / "root/later.deb")
    yield tmp_path / "root"
    shutil.rmtree(tmp_path / "root")


def test_every_file_has_its_checksum():
    checked = [line.removesuffix(": OK") for line in output("sha256sum", "-c", "SHA256SUMS", cwd=DIST).splitlines()]
    assert sorted([*checked, "SHA256SUMS"]) == sorted(os.listdir(DIST))
    assert len(checked) == 3 * len(QEMU) + 1


def test_the_package_installs_upgrades_over_an_edited_file_and_goes_away(root):
    def inside(*command):
        return output("chroot", root, *command)

    assert "systemctl enable --now fieldbridge" in inside("dpkg", "--install", "/this.deb")
    assert inside("dpkg", "--verify", "fieldbridge") == ""
    assert not list((root / "etc/systemd").rglob("fieldbridge*"))
    assert "edit: true" in inside("env", "WEB_TOKEN=a", "fieldbridge", "check", "-c", CONFIGURATION)
    assert (root / "etc/fieldbridge/environment").stat().st_mode & 0o777 == 0o600
    assert json.loads((root / "usr/share/fieldbridge/bridge.schema.json").read_text())["properties"]["devices"]
    assert f"## {VERSION}" in (root / "usr/share/doc/fieldbridge/CHANGELOG.md").read_text()
    assert "reload" in inside("bash", "-c", ". /usr/share/bash-completion/completions/fieldbridge; type _fieldbridge")
    manual = output("man", "--warnings", "--local-file", root / "usr/share/man/man1/fieldbridge.1.gz")
    assert "--record <FILE>" in manual and "warning:" not in manual

    # Every example in it, taken out of its comment.
    head, settings = (root / CONFIGURATION).read_text().split("mqtt:\n")
    edited = head + "mqtt:\n" + settings.replace("\n  # ", "\n  ").replace(" {} ", " ")
    (root / CONFIGURATION).write_text(edited)
    secrets = ["MQTT_PASSWORD=a", "WEB_TOKEN=b", "LAURENT_PASSWORD=c"]
    resolved = yaml.safe_load(inside("env", *secrets, "fieldbridge", "check", "-c", CONFIGURATION))
    assert list(resolved["devices"]) == ["garage", "press"]

    inside("dpkg", "--install", "/this.deb")
    inside("dpkg", "--force-confdef", "--install", "/later.deb")
    inside("dpkg", "--remove", "fieldbridge")
    assert (root / CONFIGURATION).read_text() == edited
    assert not (root / "usr/bin/fieldbridge").exists()
    inside("dpkg", "--purge", "fieldbridge")
    assert not list(root.rglob("*fieldbridge*"))


@pytest.mark.parametrize("steps", ["fresh_install", "upgrade"])
def test_the_service_runs_under_systemd(root, previous_package, steps):
    shutil.copy(ROOT / "tests/interop/under-systemd", root)
    shutil.copy(previous_package, root / "previous.deb")
    (root / "etc/systemd/system/trial.service").write_text(
        "[Unit]\nSuccessAction=poweroff\nFailureAction=poweroff\n"
        f"[Service]\nType=oneshot\nExecStart=/under-systemd {steps}\nStandardOutput=file:/trial.log\n"
    )
    isolated = ["--register=no", "--keep-unit", "--private-network", "--link-journal=no", "--console=pipe"]
    boot = output("systemd-nspawn", "-D", root, *isolated, "--boot", "--", "--unit=trial.service", timeout=300)
    log = (root / "trial.log").read_text()
    print(log)
    assert log.endswith("all steps passed\n"), boot


def start_from(site, architecture, libraries, binary):
    """Has that binary bridge a board, by a broker's name, with no other libraries than these."""
    site.start_broker()
    devices = {"panel": {"type": "swse", "port": site.simulate("swse").port}}
    site.configure(devices, mqtt={"url": f"mqtt://localhost:{site.port}"})
    if QEMU[architecture]:
        runner = [ROOT / f"target/toolchain/qemu/usr/bin/qemu-{QEMU[architecture]}", "-L", libraries]
    else:
        runner = [libraries / "lib64/ld-linux-x86-64.so.2", "--library-path", libraries / "lib"]
    site.start(*runner, binary, "run", cwd=site.folder)
    site.listen().expect("fieldbridge/panel/availability", "online")


@pytest.fixture
def buildah(tmp_path):
    store = ["--root", tmp_path / "store", "--runroot", tmp_path / "run", "--storage-driver", "vfs"]
    return lambda *arguments: subprocess.check_output(["buildah", *store, *arguments], text=True).strip()


@pytest.mark.parametrize("architecture", QEMU)
def test_the_package_the_archive_and_the_image_hold_one_binary_that_works(site, buildah, architecture):
    output("dpkg-deb", "--extract", package(architecture), site.folder / "deb")
    assert output("dpkg-deb", "--field", package(architecture), "Architecture") == architecture + "\n"
    name = f"fieldbridge-{VERSION}-linux-{architecture}"
    with tarfile.open(DIST / f"{name}.tar.gz") as archive:
        archived = archive.extractfile(f"{name}/fieldbridge").read()
    image = buildah("pull", "--quiet", f"docker-archive:{DIST}/fieldbridge-{VERSION}-image-{architecture}.tar")
    settings = json.loads(buildah("inspect", "--type=image", image))["Docker"]
    assert settings["architecture"] == architecture.removesuffix("hf")
    assert (settings["config"]["User"], settings["config"]["Entrypoint"]) == ("fieldbridge", ["fieldbridge"])
    files = site.folder / buildah("mount", buildah("from", "--quiet", "--pull-never", image))
    binary = files / "usr/local/bin/fieldbridge"
    assert binary.read_bytes() == archived == (site.folder / "deb/usr/bin/fieldbridge").read_bytes()
    assert (files / "etc/ssl/certs/ca-certificates.crt").read_text().count("BEGIN CERTIFICATE") > 100
    start_from(site, architecture, files, binary)


def test_the_image_alone_looks_a_name_up_as_its_own_user(site, buildah):
    image = buildah("pull", "--quiet", f"docker-archive:{DIST}/fieldbridge-{VERSION}-image-amd64.tar")
    files = site.folder / buildah("mount", buildah("from", "--quiet", "--pull-never", image))
    site.start_broker()
    # An engine writes this file, and mounts /config.
    (files / "etc/hosts").write_text("127.0.0.1 mosquitto\n")
    (files / "config/bridge.yaml").write_text(f"mqtt: {{url: 'mqtt://mosquitto:{site.port}'}}\ndevices: {{}}")
    command = ["/usr/local/bin/fieldbridge", "run", "-c", "/config/bridge.yaml"]
    site.start("chroot", "--userspec=fieldbridge", files, *command)
    site.listen().expect("fieldbridge/bridge/state", "online")


@pytest.mark.parametrize(("architecture", "as_the_supervisor_says"), [("amd64", "amd64"), ("arm64", "aarch64")])
def test_the_add_on_builds_without_a_download(site, buildah, architecture, as_the_supervisor_says):
    output("tar", "--extract", "--file", DIST / f"fieldbridge-{VERSION}-addon.tar.gz", cwd=site.folder)
    folder = site.folder / "fieldbridge"
    assert as_the_supervisor_says in yaml.safe_load((folder / "config.yaml").read_text())["arch"]
    argument = f"--build-arg=BUILD_ARCH={as_the_supervisor_says}"
    image = buildah("bud", "--quiet", "--isolation=chroot", "--pull-never", argument, folder)
    files = site.folder / buildah("mount", buildah("from", "--quiet", "--pull-never", image))
    start_from(site, architecture, files, files / "usr/local/bin/fieldbridge")
