"""What a union adds to the time of a frame."""

import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import yaml

from benchmarks import workload as w
from benchmarks.clients import fetch, wrk
from benchmarks.report import Row, medians
from tests.support.gateway import OCTETS, gateway_process


@contextmanager
def _serving(**settings):
    with tempfile.TemporaryDirectory() as scratch:
        (config := Path(scratch, "gateway.yaml")).write_text(
            yaml.safe_dump(settings, sort_keys=False)
        )
        with gateway_process(Path(scratch), "serve", "--config", config, "--port", 0) as server:
            yield server


def union(run):
    """The CT is in the second archive, so each frame has to get past the first."""
    ct = {"folder": str(run.workload.standard() / "ct")}
    paths = [f"{w.instance_path(w.CT, n)}/frames/1" for n in range(1, run.workload.slices + 1)]
    asked = [(f"/dicomweb{path}", "Accept", OCTETS) for path in paths]

    def time_of(server):
        assert fetch(server.url + paths[0], OCTETS).bodies == [w.ct_pixels(1)]
        return lambda: (
            1 / wrk(server.root, asked, connections=1, seconds=1, at_least=w.FRAME_BYTES).rate
        )

    with ExitStack() as stack:
        notes = {"folder": stack.enter_context(tempfile.TemporaryDirectory()), "writable": True}
        servers = [
            stack.enter_context(_serving(**settings))
            for settings in ({"archives": {"notes": notes, "images": ct}}, {"archive": ct})
        ]
        ours, alone = medians(11, *map(time_of, servers))
    yield Row("A CT frame from the second of two archives", "s", ours, "one", alone, 1 / 1.25)
