"""Fifty clients on one frame of 40 MiB, as in mammography, and a small picture beside them."""

import io
import socket
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import PIL.Image
from pydicom import uid
from yarl import URL

from benchmarks import servers
from benchmarks.clients import curl, fetch
from benchmarks.report import Row, memory_row
from gateway.dicom.pixels import codecs
from gateway.dicom.pixels.image import Image
from tests.support.gateway import OCTETS
from tests.support.instances import encapsulated, image, noise, path_of, to_bytes

CLIENTS, MOST_MEBIBYTES = 50, 400
FRAME = Image(5120, 4096, 1, 16, 12, False, "MONOCHROME2", False)


def _write(folder):
    """Write the frame in three syntaxes, and a small image. Return the frame and their paths."""
    ramp = np.add.outer(np.arange(FRAME.rows), np.arange(FRAME.columns)) // 4
    grain = np.random.default_rng(0).integers(0, 256, ramp.shape)
    frame = (ramp + grain).astype("<u2").tobytes()
    shape = {"rows": FRAME.rows, "columns": FRAME.columns, "bits": 16}
    shape |= {"BitsStored": 12, "HighBit": 11}
    instances = {"native": image(frame, **shape), "small": noise(rows=512, columns=512)[1]}
    # HTJ2K goes through the same decoder as JPEG 2000, in a tenth of the time.
    for name, syntax in (("RLE", uid.RLELossless), ("HTJ2K", uid.HTJ2KLossless)):
        instances[name] = encapsulated([codecs.encode(frame, syntax, FRAME)], syntax, **shape)
    for name, instance in instances.items():
        Path(folder, name).write_bytes(to_bytes(instance))
    return frame, {name: path_of(instance) for name, instance in instances.items()}


def _thumbnail(url):
    assert PIL.Image.open(io.BytesIO(fetch(f"{url}/thumbnail").body)).size == (102, 128)


def _decoded(url):
    curl(f"{url}/frames/1", OCTETS, at_least=FRAME.frame_bytes)


def _small_picture(url):
    return curl(f"{url}/rendered", at_least=10_000)


def _reading(ask, url, small):
    """Return the longest that a small picture takes while all the clients are served."""
    with ThreadPoolExecutor(CLIENTS) as clients:
        asked, waits = [clients.submit(ask, url) for _ in range(CLIENTS)], []
        while not (waits and all(client.done() for client in asked)):
            time.sleep(0.1)
            waits.append(_small_picture(small))
        for client in asked:
            client.result()
    return max(waits)


def _not_reading(url, small):
    """Return the longest that a small picture takes while the clients take all that they can."""
    address = URL(f"{url}/frames/1")
    head = f"GET {address.path} HTTP/1.1\r\nHost: localhost\r\nAccept: {OCTETS}\r\n\r\n"
    with ExitStack() as clients:
        for _ in range(CLIENTS):
            client = clients.enter_context(socket.create_connection((address.host, address.port)))
            client.sendall(head.encode())
        waits, end = [], time.monotonic() + 3
        while time.monotonic() < end:
            waits.append(_small_picture(small))
            time.sleep(0.1)
    return max(waits)


def large_frames(_run):
    with tempfile.TemporaryDirectory() as folder:
        frame, paths = _write(folder)
        with servers.gateway(folder) as server:
            urls = {name: server.url + path for name, path in paths.items()}
            small = urls["small"]
            _small_picture(small)
            waits = [_reading(_thumbnail, urls[name], small) for name in ("native", "HTJ2K")]
            yield memory_row(
                "50 thumbnails of a 40 MiB frame", server.peak_memory(), MOST_MEBIBYTES
            )
            for name in ("RLE", "HTJ2K"):
                assert fetch(f"{urls[name]}/frames/1", OCTETS).bodies == [frame]
            one = curl(f"{urls['HTJ2K']}/frames/1", OCTETS, at_least=len(frame))
            waits.append(_reading(_decoded, urls["RLE"], small))
            waits += (_not_reading(urls[name], small) for name in ("RLE", "HTJ2K"))
            yield memory_row(
                "The same, and 50 clients of it decoded, reading or not",
                server.peak_memory(),
                MOST_MEBIBYTES,
            )
    yield Row("The slowest small picture beside them", "s", max(waits), "one large frame", one, 1)
