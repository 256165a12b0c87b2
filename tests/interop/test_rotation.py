"""Secrets are replaced while real peers use them: curl, which downloads 1 GiB, and Orthanc."""

import os
import signal
import struct
import subprocess
import zlib

import yaml

from tests.support.gateway import eventually, gateway_process
from tests.support.instances import image, path_of, to_bytes
from tests.support.peers import Identity, free_ports, orthanc, program

MIB, FRAMES = 1 << 20, 1024


def write_large(path):
    """Write a sparse instance of 1 GiB, each of whose frames starts with its own number."""
    instance = image(b"1234", frames=FRAMES, rows=1024, columns=1024)
    with path.open("wb") as file:
        file.write(to_bytes(instance)[:-8] + struct.pack("<I", FRAMES * MIB))
        for number in range(FRAMES):
            file.write(struct.pack("<I", number))
            file.seek(MIB - 4, os.SEEK_CUR)
        file.truncate()
    return instance


def checksum(stream, start=b""):
    value, length = zlib.crc32(start), len(start)
    while chunk := stream.read(MIB):
        value, length = zlib.crc32(chunk, value), length + len(chunk)
    return value, length


def curl(url, token, trusted, *options):
    headers = "-H", f"Authorization: Bearer {token}"
    return [program("curl"), "-s", "--noproxy", "*", "--cacert", trusted, *headers, *options, url]


async def test_a_download_ends_whole_while_its_token_and_certificate_are_replaced(tmp_path):
    (tmp_path / "images").mkdir()
    instance = write_large(large := tmp_path / "images/large.dcm")
    identities = {name: Identity.create(tmp_path, name) for name in ("first", "second", "third")}
    settings = {
        "archive": {"folder": "images"},
        "server": {"port": 0, "tls": {"certificate": "used.crt", "key": "used.key"}},
        "auth": {"tokens": [{"token_file": "token"}]},
    }
    (config := tmp_path / "gateway.yaml").write_text(yaml.safe_dump(settings))

    def install(name):
        (tmp_path / "token").write_text(name)
        (tmp_path / "used.crt").write_bytes(identities[name].certificate.read_bytes())
        (tmp_path / "used.key").write_bytes(identities[name].key.read_bytes())

    def status(token, trusted):
        """000 is curl's word for a certificate that it doesn't trust."""
        options = "-o", os.devnull, "-w", "%{http_code}"
        command = curl(f"{process.url}/studies", token, identities[trusted].certificate, *options)
        return subprocess.run(command, capture_output=True, text=True).stdout

    def reloads():
        return process.output.read_text().count('"reloaded"')

    install("first")
    with gateway_process(tmp_path, "serve", "--config", config, wait=False) as process:
        await eventually(lambda: status("first", "first") == "200")
        url, accept = process.url + path_of(instance), "Accept: application/dicom"
        command = curl(url, "first", identities["first"].certificate, "-f", "-H", accept)
        with subprocess.Popen(command, stdout=subprocess.PIPE) as download:
            start = download.stdout.read(MIB)

            for old, new, hang_up in ("first", "second", True), ("second", "third", False):
                before = reloads()
                install(new)
                if hang_up:
                    process.popen.send_signal(signal.SIGHUP)
                await eventually(lambda before=before: reloads() >= before + 2)
                assert [status(old, new), status(new, new), status(new, old)] == [
                    "401",
                    "200",
                    "000",
                ]
                start += download.stdout.read(16 * MIB)

            received = checksum(download.stdout, start)

    with large.open("rb") as file:
        assert (download.returncode, received) == (0, checksum(file))
    assert received[1] > FRAMES * MIB


async def test_a_pacs_gets_the_certificate_that_replaced_ours(start, tmp_path):
    theirs, used, new = (Identity.create(tmp_path, name) for name in ("pacs", "used", "new"))
    tls = {"ca": theirs.certificate, "certificate": used.certificate, "key": used.key}
    instance, [port] = image(b"1234"), free_ports(1)

    async def is_retrieved():
        return (await gateway.get(f"{path_of(instance)}/frames/1")).status == 200

    with orthanc(modalities={"GATEWAY": port}, tls=(theirs, new)) as pacs:
        pacs.add(to_bytes(instance))
        address = {"host": "127.0.0.1", "port": pacs.port, "ae_title": pacs.ae_title}
        moving = {"retrieve": "move", "move_port": port}  # So both directions show ours.
        gateway = await start(archive={"pacs": address | moving | {"tls": tls}})
        assert not await is_retrieved()

        used.certificate.write_bytes(new.certificate.read_bytes())
        used.key.write_bytes(new.key.read_bytes())

        await eventually(is_retrieved, 60)
