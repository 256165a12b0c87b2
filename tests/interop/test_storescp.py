"""A modality sends into a served folder, by the command that docs/folder.md gives."""

import asyncio
import re
import subprocess
from pathlib import Path

from tests.support.gateway import eventually
from tests.support.instances import image, path_of, to_bytes
from tests.support.nginx import rewritten
from tests.support.peers import free_ports, program

MANUAL = Path(__file__).parents[2] / "docs/folder.md"


async def test_what_storescp_receives_is_served_at_once(serve_folder, tmp_path):
    gateway, [port] = await serve_folder(), free_ports(1)
    line = re.search("^storescp (.*)", MANUAL.read_text(), re.MULTILINE)[1]
    options = rewritten(line, {"11112": port, "/data/dicom": gateway.folder}).split()
    file, first = tmp_path / "sent.dcm", image(b"1234")
    corrected = image(b"5678", SOPInstanceUID=first.SOPInstanceUID)
    # This modality also offers lossy JPEG, which the receiver must not choose.
    send = [program("storescu"), "--required", "--combine", "--propose-jpeg8", "-aec", "IMAGES"]

    async def is_sent():
        command = [*send, "127.0.0.1", str(port), file]
        ran = await asyncio.to_thread(subprocess.run, command, capture_output=True)
        return ran.returncode == 0

    with subprocess.Popen([program("storescp"), *options]) as receiver:
        try:
            for instance in (first, corrected):
                file.write_bytes(to_bytes(instance))
                await eventually(is_sent)

                reply = await gateway.get(f"{path_of(instance)}/frames/1")

                assert reply.bodies == [instance.PixelData]
        finally:
            receiver.terminate()

    assert len((await gateway.get("/instances")).json) == 1
