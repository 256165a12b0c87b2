"""Other programs read our ZIPs."""

import asyncio
import subprocess
import zipfile

import pytest

from tests.support.instances import dataset, encapsulated, fake_jpeg, image, to_bytes
from tests.support.oracle import explicit
from tests.support.peers import program

READER = """
import java.io.*;
import java.util.zip.*;

class Read {
    public static void main(String[] args) throws IOException {
        try (var zip = new ZipInputStream(new BufferedInputStream(new FileInputStream(args[0])))) {
            for (ZipEntry entry; (entry = zip.getNextEntry()) != null;) {
                System.out.println(entry.getName() + " " + zip.transferTo(OutputStream.nullOutputStream()));
            }
        }
    }
}
"""


def require_all_to_agree(path):
    """Each checks the CRCs. Returns the entries."""
    with zipfile.ZipFile(path) as archive:
        assert archive.testzip() is None
        entries = archive.infolist()
    (source := path.with_name("Read.java")).write_text(READER)
    streamed = subprocess.check_output([program("java"), source, path], text=True)
    assert streamed.splitlines() == [f"{entry.filename} {entry.file_size}" for entry in entries]
    assert "No errors" in subprocess.check_output([program("unzip"), "-tq", path], text=True)
    return entries


@pytest.mark.parametrize(
    ("kind", "frames", "entries"),
    [("dicom", 3, 3), ("dicom+xml", 3, 7), ("dicom+json", 66_000, 66_004)],
)
async def test_python_java_and_unzip_read_the_same_entries(
    serve_folder, tmp_path, kind, frames, entries
):
    tiles = encapsulated([fake_jpeg(1)] * frames, table=False)
    gateway = await serve_folder(dataset(), image(bytes(range(256)) * 4000), tiles)

    reply = await gateway.get("/studies/1.2.3", f'application/zip; type="application/{kind}"')

    (path := tmp_path / "study.zip").write_bytes(reply.body)
    assert len(await asyncio.to_thread(require_all_to_agree, path)) == entries


@pytest.mark.timeout(600)
async def test_offsets_past_4_gib(start, tmp_path):
    (folder := tmp_path / "archive").mkdir()
    for number in range(5):
        with (folder / str(number)).open("wb") as file:
            file.write(to_bytes(image(None, rows=1 << 15, columns=1 << 15)))
            file.write(explicit(0x7FE00010, "OB", b"", 1 << 30))
            file.truncate(file.tell() + (1 << 30))
    gateway = await start(archive={"folder": folder})

    async with gateway.open("/studies/1.2.3", "application/zip") as response:
        with (path := tmp_path / "study.zip").open("wb") as file:
            async for chunk in response.content.iter_any():
                file.write(chunk)

    entries = await asyncio.to_thread(require_all_to_agree, path)
    path.unlink()
    assert (len(entries), entries[-1].header_offset > 1 << 32) == (5, True)
