"""The measurements in front of a PACS: cold studies, near and far, and fairness between users."""

import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pydicom

from benchmarks import servers
from benchmarks import workload as w
from benchmarks.clients import curl, curl_command, fetch
from benchmarks.report import Row, limit_row, medians, memory_row
from tests.support.far_link import far_link
from tests.support.gateway import AS_STORED, OCTETS
from tests.support.instances import read, to_bytes
from tests.support.peers import program

JSON = "application/dicom+json"
_VIEWERS, _SERIES_LENGTH = 3, 400
_FIRST_STUDY = 100


def warm_memory(run):
    """A virtual machine may hand idle memory to its host, and take long to get it back."""
    with run.scratch() as folder, open(f"{folder}/pages", "wb") as file:
        file.writelines([bytes(w.FRAME_BYTES)] * 2 * run.workload.slices)


def _cold_study(run, port, rounds, place, most):
    """The CT and its series' metadata through a new gateway, beside getscu, which discards it."""
    title, slices = run.orthanc.ae_title, run.workload.slices
    keys = ["-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={w.ROOT}.{w.CT}"]
    getscu = [program("getscu"), "-S", "-pdu", "131072", "-aec", title, "--ignore", *keys]
    address = f"dicom://{title}@127.0.0.1:{port}"

    def dcmtk():
        warm_memory(run)
        started = time.perf_counter()
        subprocess.run([*getscu, "127.0.0.1", str(port)], check=True)
        return time.perf_counter() - started

    def gateway(path, accept, size):
        with servers.gateway(address) as cold:
            warm_memory(run)
            return curl(cold.url + path, accept, at_least=size * slices)

    study, metadata, limit = medians(
        rounds,
        lambda: gateway(w.study_path(w.CT), AS_STORED, w.FRAME_BYTES),
        lambda: gateway(f"{w.series_path(w.CT)}/metadata", JSON, 3000),
        dcmtk,
    )
    with servers.gateway(address) as cold:
        found = list(map(read, fetch(cold.url + w.study_path(w.CT), AS_STORED).bodies))
    right = [ds.InstanceNumber for ds in found if ds.PixelData == w.ct_pixels(ds.InstanceNumber)]
    assert sorted(right) == list(range(1, slices + 1))
    yield Row(f"The CT from a PACS {place}, cold", "s", study, "getscu", limit, 1 / most)
    yield Row(f"Its metadata from a PACS {place}, cold", "s", metadata, "getscu", limit, 1 / most)


def cold_pacs(run):
    yield from _cold_study(run, run.orthanc.port, 11, "on loopback", 1.5)


def far_pacs(run):
    with far_link(run.orthanc.port, round_trip=0.02) as port:
        yield from _cold_study(run, port, 3, "20 ms away", 0.5)


def _add_series(peer, study, count, folder):
    """Small slices, since at this distance only their number counts."""
    ds = w.header(study, 1, pydicom.uid.CTImageStorage, 64)
    ds.add_new("PixelData", "OW", w.ct_pixels(0, 64))
    for number in range(1, count + 1):
        ds.SOPInstanceUID = f"{w.ROOT}.{study}.1.{number}"
        with open(f"{folder}/{study}-{number}", "wb") as file:
            file.write(to_bytes(ds))
    servers.import_files(peer, (f"{folder}/{study}-{n}" for n in range(1, count + 1)))


def shared_pacs(run):
    """The longest of several waits, each beside downloads that have only begun."""
    studies = range(_FIRST_STUDY, _FIRST_STUDY + _VIEWERS)
    other = _FIRST_STUDY + _VIEWERS

    def beside(downloads, requests, delay, environment=None):
        with servers.gateway(address, environment=environment) as server, ExitStack() as stack:
            running = []
            for path, accept in downloads:
                running.append(
                    stack.enter_context(subprocess.Popen(curl_command(server.url + path, accept)))
                )
                stack.callback(running[-1].kill)
            time.sleep(delay)
            with ThreadPoolExecutor() as threads:
                waits = [threads.submit(curl, server.url + p, a, at_least=100) for p, a in requests]
            assert [each.poll() for each in running] == [None] * len(downloads)
            return max(wait.result() for wait in waits)

    with (
        run.scratch() as folder,
        servers.orthanc(folder) as peer,
        far_link(peer.port, round_trip=0.1) as port,
    ):
        for study in (*studies, other):
            _add_series(peer, study, 20 if study == other else _SERIES_LENGTH, folder)
        address = f"dicom://{peer.ae_title}@127.0.0.1:{port}"
        frame, search = (f"{w.instance_path(other)}/frames/1", OCTETS), ("/studies", JSON)
        series = [(f"{w.series_path(study)}/metadata", JSON) for study in studies]
        zipped = [(w.study_path(_FIRST_STUDY), "application/zip")]
        one = {"GATEWAY_ARCHIVE__PACS__MAX_ASSOCIATIONS": "1"}
        delays = (0.5, 1.5, 3, 4.3)
        crowded = max(beside(series, [frame], delay) for delay in delays)
        alone = max(beside(zipped, [frame, search], delay, one) for delay in delays)
    yield limit_row("A first frame beside three cold series, 100 ms away", "s", crowded, 3)
    yield limit_row("A frame and a search beside a ZIP, on one association", "s", alone, 3)


def pacs_memory(run):
    """The cine streams while it arrives, and then several clients fetch the CT."""
    peer, slices = run.orthanc, run.workload.slices
    servers.import_files(peer, [run.workload.standard() / "cine.dcm"])
    with servers.gateway(peer.url) as server, ThreadPoolExecutor() as threads:
        curl(
            server.url + w.instance_path(w.CINE),
            AS_STORED,
            at_least=run.workload.frames * w.FRAME_BYTES,
        )
        url = server.url + w.study_path(w.CT)
        list(
            threads.map(
                lambda accept: curl(url, accept, at_least=slices * w.FRAME_BYTES),
                [AS_STORED, "application/zip"] * 2,
            )
        )
        yield memory_row(
            "Peak memory, fetching the cine and the CT from a PACS", server.peak_memory(), 150
        )
