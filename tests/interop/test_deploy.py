"""Checks the examples in deploy/ as far as that can be done with no container engine or cluster."""

import asyncio
import json
import re
import ssl
from collections import Counter
from contextlib import ExitStack
from itertools import cycle

import aiohttp
import kubernetes_validate
import pytest
import yaml

from gateway import __version__
from tests.support import peers
from tests.support.deploy import (
    CHART,
    DEPLOY,
    IMAGE_ENVIRONMENT,
    INSTANCE,
    KUBERNETES,
    VARIANTS,
    container_of,
    environment_of,
    file_of,
    helm,
    manifests,
    of_kind,
    router,
    run,
    started,
)
from tests.support.gateway import Reply, eventually
from tests.support.instances import STUDY, image, path_of, to_bytes
from tests.support.network import has_ipv6_loopback
from tests.support.nginx import rewritten
from tests.support.pacs import Pacs
from tests.support.peers import free_ports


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
        *(({"config.cache.size": size}, "1Gi more") for size in ("20GiB", "21 GB", "0.5t", 3e10)),
        ({"state.size": "10G"}, "1Gi more"),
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


@pytest.mark.parametrize("size", ["19GiB", "20 GB", "19456MiB", 20_000_000_000, 0])
def test_the_chart_takes_a_cache_that_leaves_room(size):
    rendered = helm(["template", "imaging"], {"config.cache.size": size})

    assert rendered.returncode == 0, rendered.stderr


@pytest.mark.parametrize(
    ("variant", "size"), [("example", "20Gi"), ("sidecar", "8Gi"), ("folder", None)]
)
def test_a_pod_reserves_its_disk_and_has_no_limit_that_would_evict_it(variant, size):
    resources = container_of(variant)["resources"]

    assert resources["requests"].get("ephemeral-storage") == size
    assert "ephemeral-storage" not in resources["limits"]
    assert "sizeLimit" not in json.dumps(manifests(variant))


@pytest.mark.parametrize("variant", VARIANTS)
def test_clients_get_both_ip_families(variant):
    [service] = (
        s for s in of_kind(variant, "Service") if s["metadata"]["name"] == "imaging-gateway"
    )

    assert service["spec"]["ipFamilyPolicy"] == "PreferDualStack"


def test_the_router_can_do_without_ipv6():
    rendered = helm(["template", "imaging"], {"router.ipv6": False}).stdout

    assert "listen 8080" in rendered
    assert "listen [" not in rendered
    assert "DualStack" not in rendered


def test_the_image_has_a_python_that_gets_current_codecs():
    build, final = re.findall(r"FROM python:3\.(\d+)", (DEPLOY / "Dockerfile").read_text())

    assert int(build) == int(final) >= 12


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

    assert shipped.server.host == ("127.0.0.1" if variant == "sidecar" else "::")
    assert str(shipped.state_dir) in [mount["mountPath"] for mount in container["volumeMounts"]]


async def test_the_router_sends_each_study_to_one_replica_with_its_own_ae_title(tmp_path, pacs):
    studies = [image(b"1234", StudyInstanceUID=f"1.{n}") for n in range(40)]
    services = {service["metadata"]["name"] for service in of_kind("move", "Service")}
    port, *ports = free_ports(4)

    with ExitStack() as stack:
        for replica in range(3):
            text, name = file_of("move", "gateway.yaml"), f"imaging-gateway-{replica}"
            pod = started(
                text, environment_of("move", replica), tmp_path / name, pacs, ports[replica]
            )
            stack.enter_context(pod)
            assert {name, f"{name}-move"} <= services
        stack.enter_context(router("move", tmp_path, port, ports))
        hosts = cycle(["127.0.0.1", "[::1]" if has_ipv6_loopback() else "127.0.0.1"])
        for instance in studies:
            pacs.add(to_bytes(instance))
            for path in (path_of(instance, "studies"), f"{path_of(instance)}/frames/1"):
                assert (await get(f"http://{next(hosts)}:{port}/dicomweb{path}")).status == 200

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
    assert named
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
