"""How soon changes show in a folder of 200,000 files, and whether anything stalls meanwhile."""

import threading
import time
from contextlib import contextmanager

import requests

from benchmarks import servers
from benchmarks import workload as w
from benchmarks.report import limit_row

FILES = 200_000
_SECONDS = 12
"""Long enough to take in the first rescan, which starts 3 s after the gateway is ready."""
_STUDY = 10_042


def kept_state(folder, owner="state"):
    """A place for an index beside its archive, so that only the first run has to read every file."""
    (state := folder.with_name(f"{folder.name}-{owner}")).mkdir(exist_ok=True)
    return state


def large_folder(run):
    folder = run.workload.many(FILES)
    state = kept_state(folder)
    file, spare = folder / f"{_STUDY}/100", state / "spare"
    if spare.exists():
        spare.rename(file)  # An earlier run was interrupted.
    deleted, added = [], []
    with servers.gateway(folder, state, wait=False) as server, _probing(server) as waits:
        while not requests.get(f"{server.root}/readyz").ok:
            time.sleep(0.1)
        end = time.monotonic() + _SECONDS
        while time.monotonic() < end:
            spare.write_bytes(file.read_bytes())
            file.unlink()
            deleted.append(_seconds_until(server, instances=99))
            spare.rename(file)
            added.append(_seconds_until(server, instances=100))
            time.sleep(0.2)
    for work, seconds, most in (
        ("A deleted file shows", deleted, 2),
        ("An added file shows", added, 2),
        ("`/healthz` answers", waits, 0.25),
    ):
        yield limit_row(f"{work}, at worst, at {FILES:,} files", "s", max(seconds), most)


def _seconds_until(server, instances):
    """Return how long it takes until a search counts so many instances, without a warning."""
    started = time.perf_counter()
    while time.perf_counter() - started < 120:
        reply = requests.get(f"{server.url}/studies?StudyInstanceUID={w.ROOT}.{_STUDY}")
        assert reply.status_code == 200, reply.text
        if reply.json()[0]["00201208"]["Value"] == [instances] and "Warning" not in reply.headers:
            break
        time.sleep(0.01)
    return time.perf_counter() - started


@contextmanager
def _probing(server):
    """Yield a list that gathers how long `/healthz` takes, asked 50 times a second."""
    waits, stop = [], threading.Event()

    def probe():
        with requests.Session() as session:
            while not stop.wait(0.02):
                started = time.perf_counter()
                session.get(f"{server.root}/healthz").raise_for_status()
                waits.append(time.perf_counter() - started)

    thread = threading.Thread(target=probe)
    thread.start()
    try:
        yield waits
        assert thread.is_alive(), "/healthz failed"
    finally:
        stop.set()
        thread.join()
