"""A folder that never stops changing still answers for the studies that don't."""

import asyncio
import time
from itertools import count

import pytest

from tests.archive.files.folder.helpers import uids, values, write
from tests.support.instances import dataset, image, path_of, to_bytes


@pytest.mark.parametrize("change", ["copied", "renamed into place", "deleted", "replaced in turn"])
async def test_other_studies_are_found_and_served(start, tmp_path, noticing, change):
    folder = write(tmp_path / "archive", study := [image(b"abcd") for _ in range(3)])
    sample = to_bytes(dataset(StudyInstanceUID="9", PatientID="P9", SOPInstanceUID="7.100000"))
    held = 1000 if change in ("deleted", "replaced in turn") else 0

    def add(number):
        draft = folder / (".draft" if change == "renamed into place" else str(number))
        draft.write_bytes(sample.replace(b"7.100000", b"7.%d" % (100_000 + number)))
        draft.rename(folder / str(number))

    def live():
        numbers, until = count(), time.monotonic() + 2
        while time.monotonic() < until:
            number = next(numbers)
            if change != "deleted":
                add(held + number)
            if held:
                (folder / str(number)).unlink()
            time.sleep(0.002)

    for number in range(held):
        add(number)
    gateway = await start(archive={"folder": folder})
    living = asyncio.ensure_future(asyncio.to_thread(live))

    try:
        while not living.done():
            for path in ("/instances?PatientID=P1", "/studies/1.2.3/metadata"):
                reply = await gateway.get(path)
                assert (values(reply), reply.headers.get("Warning")) == (uids(study), None)
            for path in ("/studies", "/studies/1.2.3", f"{path_of(study[0])}/frames/1"):
                assert (await gateway.get(path)).status == 200
    finally:
        await living
