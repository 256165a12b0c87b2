"""Which transfer syntax an answer takes, where the stored one leaves a choice."""

import io
import json
import zipfile

import imagecodecs
import numpy as np
import pytest
from pydicom import uid

from tests.payload.syntaxes import ENCAPSULATED_UNCOMPRESSED, declaring
from tests.support.gateway import AS_STORED, ELE, OCTETS, multipart
from tests.support.instances import encapsulated, path_of, read

GREY = np.arange(64, dtype="u1").reshape(8, 8)
J2K = imagecodecs.jpeg2k_encode(GREY, codecformat="j2k", reversible=True)
JSON_ZIP = 'application/zip; type="application/dicom+json"'


def unzipped(reply):
    archive = zipfile.ZipFile(io.BytesIO(reply.body))
    return [archive.read(name) for name in archive.namelist()]


@pytest.mark.parametrize(
    ("syntax", "stream", "lossy", "is_decoded"),
    [
        (uid.JPEG2000, J2K, "00", True),
        (uid.JPEG2000, J2K, "01", False),
        (uid.JPEG2000, J2K, None, False),
        (uid.JPEGLSNearLossless, imagecodecs.jpegls_encode(GREY, level=0), "00", True),
        (uid.JPEGBaseline8Bit, imagecodecs.jpeg8_encode(GREY), "00", False),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
async def test_pixels_that_are_marked_lossless_are_decoded_by_default(
    serve, syntax, stream, lossy, is_decoded
):
    ds = encapsulated([bytes(stream)], syntax, rows=8, columns=8, LossyImageCompression=lossy)
    gateway = await serve(ds)
    wanted = ELE if is_decoded else syntax

    file = read((await gateway.get(path_of(ds))).bodies[0])
    [frame] = (await gateway.get(f"{path_of(ds)}/frames/1")).parts
    model, pixels = unzipped(await gateway.get(path_of(ds), JSON_ZIP))

    assert (file.file_meta.TransferSyntaxUID, file.get("LossyImageCompression")) == (wanted, lossy)
    assert frame.headers["Content-Type"].endswith(f"transfer-syntax={wanted}")
    assert json.loads(model)["00020010"]["Value"] == [wanted]
    assert (
        frame.body == pixels == (GREY.tobytes() if is_decoded else stream + bytes(len(stream) % 2))
    )


@pytest.mark.parametrize("named", [None, "*", ENCAPSULATED_UNCOMPRESSED])
async def test_encapsulated_uncompressed_is_unwrapped_wherever_it_is_bulk_data(serve, named):
    ds = encapsulated([b"abcd", b"efgh"])
    gateway = await serve(
        declaring(ENCAPSULATED_UNCOMPRESSED, ds), compat={"wildcard_as_stored": True}
    )
    path, syntax = path_of(ds), f"; transfer-syntax={named}" if named else ""
    uri = (await gateway.metadata(path))["7FE00010"]["BulkDataURI"]

    values = [await gateway.get(url, OCTETS + syntax) for url in (uri, path, f"{path}/pixeldata")]
    frames = await gateway.get(f"{path}/frames/2,1", OCTETS + syntax)
    bundle = await gateway.get(path, multipart("application/dicom+json", named))
    zips = [
        JSON_ZIP + syntax,
        f"{JSON_ZIP}, application/zip; type=application/octet-stream{syntax}",
    ]
    zipped = [unzipped(await gateway.get(path, accept)) for accept in zips]

    assert [reply.bodies for reply in values] == [[b"abcdefgh"]] * 3
    assert frames.bodies == [b"efgh", b"abcd"]
    assert bundle.bodies[1:] == [b"abcdefgh"]
    assert [(json.loads(m)["00020010"]["Value"], p) for m, p in zipped] == [
        ([ELE], b"abcdefgh")
    ] * 2
    assert ds.PixelData in (await gateway.get(path, AS_STORED)).bodies[0]
