"""A token and a certificate are replaced while curl downloads 1 GiB."""

import os
import signal
import struct
import subprocess
import zlib

import yaml

from tests.support.gateway import eventually, gateway_process
from tests.support.instances import image, path_of, to_bytes
from tests.support.peers import Identity, program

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
