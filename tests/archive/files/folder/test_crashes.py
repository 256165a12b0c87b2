"""A real process is killed at work, and the next one needs no help."""

import re
import threading
import time
from contextlib import suppress

import pytest
import requests

from tests.support.gateway import gateway_process
from tests.support.instances import dataset, image, path_of, to_bytes


@pytest.mark.slow
def test_a_kill_during_indexing_loses_nothing(tmp_path):
    (folder := tmp_path / "archive").mkdir()
    template = to_bytes(dataset(SOPInstanceUID="9.00000"))
    for number in range(3000):
        (folder / str(number)).write_bytes(template.replace(b"9.00000", b"9.%d" % (10000 + number)))

    with gateway_process(tmp_path, "serve", folder, "--port", 0, wait=False) as first:
        log = next((tmp_path / "state").glob("*-wal"))
        while log.stat().st_size < 200_000:
            time.sleep(0.002)
        first.popen.kill()
    assert not re.search("Indexed", first.output.read_text())

    with gateway_process(tmp_path, "serve", folder, "--port", 0) as second:
        assert len(requests.get(f"{second.url}/studies/1.2.3/metadata").json()) == 3000


@pytest.mark.slow
def test_each_acknowledged_store_survives_a_kill(tmp_path):
    (folder := tmp_path / "archive").mkdir()
    writable = {"GATEWAY_ARCHIVE__WRITABLE": "yes"}
    sent, acknowledged = {}, []

    def upload(url):
        with suppress(requests.RequestException):
            for number in range(500):
                ds = image(bytes([number % 256]) * 300_000)
                sent[path_of(ds)] = data = to_bytes(ds)
                requests.post(
                    url, data, headers={"Content-Type": "application/dicom"}
                ).raise_for_status()
                acknowledged.append(path_of(ds))

    with gateway_process(tmp_path, "serve", folder, "--port", 0, environment=writable) as first:
        uploaders = [
            threading.Thread(target=upload, args=[f"{first.url}/studies"]) for _ in range(4)
        ]
        for uploader in uploaders:
            uploader.start()
        while len(acknowledged) < 12 and any(uploader.is_alive() for uploader in uploaders):
            time.sleep(0.002)
        first.popen.kill()
        for uploader in uploaders:
            uploader.join()

    with gateway_process(tmp_path, "serve", folder, "--port", 0, environment=writable) as second:
        assert len(acknowledged) >= 12
        for path, data in sent.items():
            reply = requests.get(second.url + path, headers={"Accept": "application/dicom"})
            assert reply.content == data or (reply.status_code == 404 and path not in acknowledged)
        assert requests.get(f"{second.root}/readyz").json()["figures"]["index_skipped_files"] == 0
