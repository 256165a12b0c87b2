"""The memory of a real process doesn't follow the size of what it serves."""

import sys

import pytest
import requests

from tests.support.gateway import gateway_process
from tests.support.instances import dataset, path_of, to_bytes
from tests.support.oracle import ITEM, SEQUENCE_END, UNDEFINED, explicit, implicit

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
SIZE = 2_000_000


@pytest.mark.slow
def test_the_last_of_200_large_values_is_read_alone(tmp_path):
    (folder := tmp_path / "archive").mkdir()
    ds = dataset()
    with (folder / "surfaces").open("wb") as file:
        file.write(to_bytes(ds) + explicit(0x00660002, "SQ", b"", UNDEFINED))
        for number in range(200):
            file.write(implicit(ITEM, explicit(0x00660016, "OF", bytes([number]), SIZE), SIZE + 12))
            file.seek(SIZE - 1, 1)
        file.write(SEQUENCE_END)

    with gateway_process(tmp_path, "serve", folder, "--port", 0) as gateway:
        [model] = requests.get(f"{gateway.url}{path_of(ds)}/metadata").json()
        uri = model["00660002"]["Value"][-1]["00660016"]["BulkDataURI"]
        value = requests.get(uri, headers={"Accept": "application/octet-stream"}).content

        assert value == bytes([199]) + bytes(SIZE - 1)
        assert gateway.peak_memory() < 150
