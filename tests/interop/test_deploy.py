"""Checks the examples in deploy/ as far as that can be done with no container engine or cluster."""

import asyncio
import json
import re
import ssl
import subprocess
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
import kubernetes_validate
import pytest
import yaml

from gateway import __version__
from gateway.config import load
from tests.support import peers
from tests.support.gateway import Reply, eventually, gateway_process
from tests.support.instances import STUDY, image, path_of, to_bytes
from tests.support.nginx import nginx, rewritten
from tests.support.pacs import Pacs
from tests.support.peers import Identity, free_ports, program

DEPLOY = Path(__file__).parents[2] / "deploy"
CHART = DEPLOY / "helm/dicomweb-gateway"
KUBERNETES = "1.30"
INSTANCE = image(b"1234")
IMAGE_ENVIRONMENT = dict(re.findall(r"(GATEWAY_\w+)=(\S+)", (DEPLOY / "Dockerfile").read_text()))

VARIANTS = {
    "example": {},
    "move": {
        "replicas": 3,
        "config.archive.pacs.retrieve": "move",
        "config.archive.pacs.move_port": 11112,
        "networkPolicy.pacs": [{"ipBlock": {"cidr": "192.0.2.1/32"}}],
        "networkPolicy.egress": [{"to": [{"ipBlock": {"cidr": "192.0.2.1/32"}}]}],
        "serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
    },
    "folder": {
        "replicas": 1,
        "config.archive": {"pacs": None, "folder": "/data"},
        "archiveVolume": {"persistentVolumeClaim": {"claimName": "images", "readOnly": True}},
        "state": {"persistent": True, "storageClass": "fast"},
        "secrets": {"existing": "", "files": {"viewer.token": "secret"}},
        "ingress.enabled": False,
    },
}


def run(name, *arguments):
    return subprocess.run([program(name), *arguments], capture_output=True, text=True)


def helm(command, values):
    settings = [f"--set-json={name}={json.dumps(value)}" for name, value in values.items()]
    return run("helm", *command, CHART, "-f", DEPLOY / "helm/example.yaml", *settings)


@cache
def manifests(variant):
    if variant == "sidecar":
        return list(yaml.safe_load_all((DEPLOY / "kubernetes/sidecar.yaml").read_text()))
    rendered = helm(["template", "imaging", "--kube-version", KUBERNETES], VARIANTS[variant])
    assert rendered.returncode == 0, rendered.stderr
    return list(filter(None, yaml.safe_load_all(rendered.stdout)))


def of_kind(variant, *kinds):
    return [manifest for manifest in manifests(variant) if manifest["kind"] in kinds]


def file_of(variant, name):
    return next(m["data"][name] for m in of_kind(variant, "ConfigMap") if name in m["data"])


def container_of(variant):
    pods = [m["spec"]["template"]["spec"] for m in of_kind(variant, "StatefulSet", "Deployment")]
    containers = (c for pod in pods for c in pod["containers"] + pod.get("initContainers", []))
    return next(container for container in containers if container["name"] == "gateway")


def environment_of(variant, replica=0):
    given = {entry["name"]: entry.get("value") for entry in container_of(variant).get("env", [])}
    own = {name: v.replace("$(REPLICA)", str(replica)) for name, v in given.items() if v}
    return IMAGE_ENVIRONMENT | own


@contextmanager
def started(text, environment, folder, pacs):
    """The real command on an example's settings, with each address and path made local."""
    folder.mkdir()
    (file := folder / "gateway.yaml").write_text(text)
    shipped, (ops_port, move_port) = load(file, environment=environment), free_ports(2)
    file.write_text(re.sub(r"(?<=: )/(?:etc|run|var)/\S+/", f"{folder}/", text))
    (folder / "viewer.token").write_text("secret")
    local = {"SERVER__HOST": "127.0.0.1", "STATE_DIR": folder / "state"}
    if shipped.server.tls:
        Identity.create(folder, "server")
    if shipped.server.ops_port:
        local["SERVER__OPS_PORT"] = ops_port
    if shipped.archive.pacs:
        local |= {"ARCHIVE__PACS__HOST": "127.0.0.1", "ARCHIVE__PACS__PORT": pacs.port}
        if shipped.archive.pacs.move_port:
            local["ARCHIVE__PACS__MOVE_PORT"] = move_port
            pacs.destinations[shipped.archive.pacs.calling_ae_title] = move_port
    else:
        (folder / "data").mkdir()
        (folder / "data/image.dcm").write_bytes(to_bytes(INSTANCE))
        local["ARCHIVE__FOLDER"] = folder / "data"
    variables = environment | {f"GATEWAY_{name}": str(value) for name, value in local.items()}
    arguments = "serve", "--config", file, "--port", 0
    with gateway_process(folder, *arguments, environment=variables, wait=False) as process:
        yield shipped, process, f"http://127.0.0.1:{ops_port}"


async def get(url, **options):
    headers = {"Authorization": "Bearer secret"} | options.pop("headers", {})
    async with aiohttp.ClientSession() as http, http.get(url, headers=headers, **options) as answer:
        return Reply(answer.status, answer.headers, await answer.read())


async def check_serves(shipped, process, ops_url, folder):
    certificate = folder / "server.crt"
    trust = ssl.create_default_context(cafile=certificate) if shipped.server.tls else True

    async def is_ready():
        root = ops_url if shipped.server.ops_port else process.root
        return (await get(f"{root}/readyz")).status == 200

    await eventually(is_ready)
    [model] = (await get(f"{process.url}/studies/{STUDY}/metadata", ssl=trust)).json
    base, uri = shipped.server.public_url or process.url, model["7FE00010"]["BulkDataURI"]
    assert uri.startswith(f"{base}/studies/")
    assert (await get(uri.replace(base, process.url), ssl=trust)).bodies == [INSTANCE.PixelData]
    stranger = await get(f"{process.url}/studies", ssl=trust, headers={"Authorization": ""})
    assert stranger.status == (200 if shipped.auth in (None, "anonymous") else 401)


@pytest.fixture
def pacs():
    with Pacs() as running:
        running.add(to_bytes(INSTANCE))
        yield running


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_chart_lints(variant):
    linted = helm(["lint", "--strict", "--kube-version", KUBERNETES], VARIANTS[variant])

    assert linted.returncode == 0, linted.stdout


def test_the_chart_has_the_version_of_the_gateway():
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == __version__


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"image": ""}, "Set image"),
        ({"config.auth": None}, "Set config.auth"),
        ({"config.server.public_url": ""}, "public_url"),
        ({"config.server.public_url": "https://imaging.example/other"}, "rewrites no paths"),
        ({"networkPolicy.clients": []}, "reads as everyone"),
        ({"secrets.files": {"a": "b"}}, "only one"),
        (VARIANTS["move"] | {"config.archive.pacs.calling_ae_title": "A" * 16}, "Shorten"),
    ],
)
def test_the_chart_explains_values_that_cannot_work(values, complaint):
    assert complaint in helm(["template", "imaging"], values).stderr


@pytest.mark.parametrize("variant", [*VARIANTS, "sidecar"])
def test_manifests_are_valid_and_have_no_unknown_field(variant):
    for manifest in manifests(variant):
        if manifest["kind"] != "ServiceMonitor":  # Its schema is not part of Kubernetes.
            assert kubernetes_validate.validate(manifest, KUBERNETES, strict=True) == KUBERNETES


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_service_reaches_a_port_of_a_pod(variant):
    pods = []
    for workload in of_kind(variant, "StatefulSet", "Deployment"):
        template, name = workload["spec"]["template"], workload["metadata"]["name"]
        ports = {port["name"] for port in template["spec"]["containers"][0]["ports"]}
        for replica in range(workload["spec"]["replicas"]):
            own = {"statefulset.kubernetes.io/pod-name": f"{name}-{replica}"}
            pods.append((template["metadata"]["labels"] | own, ports))

    for service in (manifest["spec"] for manifest in of_kind(variant, "Service")):
        chosen = [ports for labels, ports in pods if service["selector"].items() <= labels.items()]
        assert chosen
        assert all(port["targetPort"] in ports for port in service["ports"] for ports in chosen)


def test_the_service_monitor_selects_the_service_of_the_ops_port():
    [monitor] = (manifest["spec"] for manifest in of_kind("move", "ServiceMonitor"))
    wanted = monitor["selector"]["matchLabels"].items()

    [service] = (s for s in of_kind("move", "Service") if wanted <= s["metadata"]["labels"].items())

    assert monitor["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"] == "ops"


@pytest.mark.parametrize("variant", [*VARIANTS, "sidecar"])
async def test_the_gateway_serves_on_the_settings_of_a_pod(variant, tmp_path, pacs):
    text, home = file_of(variant, "gateway.yaml"), tmp_path / "pod"
    container = container_of(variant)
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}

    with started(text, environment_of(variant), home, pacs) as (shipped, process, ops_url):
        await check_serves(shipped, process, ops_url, home)
        for probe in (value["httpGet"] for name, value in container.items() if "Probe" in name):
            assert ports[probe["port"]] == shipped.server.ops_port
            assert (await get(ops_url + probe["path"])).status == 200

    assert shipped.server.host == ("127.0.0.1" if variant == "sidecar" else "0.0.0.0")
    assert str(shipped.state_dir) in [mount["mountPath"] for mount in container["volumeMounts"]]


async def test_the_router_sends_each_study_to_one_replica_with_its_own_ae_title(tmp_path, pacs):
    studies = [image(b"1234", StudyInstanceUID=f"1.{n}") for n in range(40)]
    services = {service["metadata"]["name"] for service in of_kind("move", "Service")}
    [port] = free_ports(1)
    local = {"/tmp/": f"{tmp_path}/", "listen 8080": f"listen 127.0.0.1:{port}"}

    with ExitStack() as stack:
        for replica in range(3):
            text, name = file_of("move", "gateway.yaml"), f"imaging-gateway-{replica}"
            pod = started(text, environment_of("move", replica), tmp_path / name, pacs)
            local[f"{name}:8080"] = urlsplit(stack.enter_context(pod)[1].url).netloc
            assert {name, f"{name}-move"} <= services
        stack.enter_context(nginx(rewritten(file_of("move", "nginx.conf"), local), tmp_path, port))
        for instance in studies:
            pacs.add(to_bytes(instance))
            for path in (path_of(instance, "studies"), f"{path_of(instance)}/frames/1"):
                assert (await get(f"http://127.0.0.1:{port}/dicomweb{path}")).status == 200

    assert Counter(pacs.sent) == {instance.SOPInstanceUID: 1 for instance in studies}
    assert set(pacs.destinations) == {"GATEWAY0", "GATEWAY1", "GATEWAY2"}
    assert not pacs.asked("get")
    for replica in range(3):
        assert '"status":200' in (tmp_path / f"imaging-gateway-{replica}/output.txt").read_text()


@pytest.mark.parametrize("example", ["nginx", "systemd"])
async def test_the_gateway_serves_on_the_settings_of_a_host(example, tmp_path, pacs):
    text, home = (DEPLOY / example / "gateway.yaml").read_text(), tmp_path / example

    with started(text, {}, home, pacs) as running:
        await check_serves(*running, home)

    assert '"who":"viewer"' in (home / "audit.jsonl").read_text()


def test_the_unit_is_valid_and_provides_what_its_settings_name(tmp_path):
    unit, settings = tmp_path / "dicomweb-gateway.service", DEPLOY / "systemd/gateway.yaml"
    text = (DEPLOY / "systemd" / unit.name).read_text()
    unit.write_text(rewritten(text, {"/opt/dicomweb-gateway/bin/dicomweb-gateway": "/bin/true"}))

    verified = run("systemd-analyze", "verify", unit)
    rated = run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)

    assert (verified.returncode, unit.name in verified.stderr) == (0, False), verified.stderr
    assert rated.returncode == 0, rated.stdout
    named = re.findall(rf"/run/credentials/{unit.name}/(\S+)", settings.read_text())
    assert named == re.findall(r"LoadCredential=(\S+):", text)


async def test_the_parts_of_the_compose_example_fit_together(tmp_path):
    folder, home = DEPLOY / "compose", tmp_path / "gateway"
    parsed = run("docker-compose", "-f", folder / "compose.yaml", "config", "--format", "json")
    assert parsed.returncode == 0, parsed.stderr
    services = json.loads(parsed.stdout)["services"]
    viewer = json.loads(services["viewer"]["environment"]["APP_CONFIG"].partition("=")[2])
    own = json.loads((folder / "orthanc.json").read_text())
    # Only the modalities that the example lists may search and retrieve, as by default.
    settings = {f"DicomAlwaysAllow{verb}": False for verb in ("Find", "Get", "Move")}
    known = {name: [entry[0], "127.0.0.1", 1] for name, entry in own["DicomModalities"].items()}
    settings |= {"DicomAet": own["DicomAet"], "DicomModalities": known}

    with peers.orthanc(settings=settings) as orthanc:
        await asyncio.to_thread(orthanc.add, to_bytes(INSTANCE))
        text = (folder / "gateway.yaml").read_text()
        with started(text, IMAGE_ENVIRONMENT, home, orthanc) as (shipped, process, ops_url):
            await check_serves(shipped, process, ops_url, home)

    assert (shipped.archive.pacs.host, shipped.archive.pacs.port) == ("pacs", own["DicomPort"])
    assert viewer["dataSources"][0]["configuration"]["wadoRoot"] == shipped.server.public_url
    [published] = services["viewer"]["ports"]
    assert shipped.server.cors_origins == (f"http://localhost:{published['published']}",)
    assert {port["host_ip"] for s in services.values() for port in s["ports"]} == {"127.0.0.1"}
