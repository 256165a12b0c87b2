"""Pixels and text in another encoding than the stored one."""

import numpy as np
import pytest
from aiohttp import ClientError
from pydicom import uid
from pydicom.encaps import encapsulate, encapsulate_extended, generate_frames
from pydicom.pixels import pack_bits

from gateway.dicom.pixels import codecs
from tests.support.gateway import AS_STORED, DICOM, ELE, OCTETS, XML, multipart
from tests.support.instances import (
    dataset,
    encapsulated,
    example,
    item,
    noise,
    path_of,
    read,
    rle,
    to_bytes,
)

ENCODED = {
    uid.JPEGLSLossless: "image/jls",
    uid.JPEG2000Lossless: "image/jp2",
    uid.HTJ2KLossless: "image/jphc",
    uid.RLELossless: "image/dicom-rle",
}
UNCOMPRESSED = "1.2.840.10008.1.2.1.98"


def with_syntax(ds, syntax):
    """pydicom writes no syntax that it doesn't know, so the UID is put in afterwards."""
    known = uid.JPEGBaseline8Bit
    assert len(known) == len(syntax)
    return to_bytes(ds).replace(known.encode(), syntax.encode())


async def test_lossless_pixels_are_decoded_for_instances_frames_and_bulk_data(serve):
    array, ds = noise(frames=5, rows=3, columns=3, samples=3, bits=8)
    gateway = await serve(rle(ds))
    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]

    [body] = (await gateway.get(path_of(ds, "series"), DICOM)).bodies

    assert read(body).file_meta.TransferSyntaxUID == ELE
    assert "LossyImageCompression" not in read(body)
    assert np.array_equal(read(body).pixel_array, array)
    assert (await gateway.get(uri, OCTETS)).bodies == [read(body).PixelData]
    assert (await gateway.get(f"{path_of(ds)}/frames/5,2")).bodies == [
        array[4].tobytes(),
        array[1].tobytes(),
    ]


@pytest.mark.parametrize(("syntax", "kind"), ENCODED.items())
@pytest.mark.parametrize(("samples", "bits"), [(1, 16), (3, 8)])
async def test_what_is_encoded_decodes_to_the_same_pixels(
    serve_folder, syntax, kind, samples, bits
):
    array, ds = noise(frames=3, rows=40, columns=33, samples=samples, bits=bits)
    gateway = await serve_folder(ds, dataset())

    bodies = (await gateway.get("/studies/1.2.3", multipart("application/dicom", syntax))).bodies
    frames = (await gateway.get(f"{path_of(ds)}/frames/1-3", multipart(kind))).bodies

    [encoded] = [body for body in bodies if "PixelData" in read(body)]
    assert {read(body).file_meta.TransferSyntaxUID for body in bodies} == {syntax}
    assert list(generate_frames(read(encoded).PixelData, number_of_frames=3)) == frames
    [back] = (await (await serve_folder(encoded)).get(path_of(ds), DICOM)).bodies
    assert np.array_equal(read(back).pixel_array, array.squeeze())


async def test_a_decoded_instance_describes_its_own_bytes(serve):
    ds = read(example("examples_ybr_color.dcm"))
    del ds.LossyImageCompression
    streams = list(generate_frames(ds.PixelData, number_of_frames=ds.NumberOfFrames))
    ds.PixelData, ds.ExtendedOffsetTable, ds.ExtendedOffsetTableLengths = encapsulate_extended(
        streams
    )
    icon = ds.group_dataset(0x0028)
    del icon.NumberOfFrames
    icon.add_new("PixelData", "OB", encapsulate(streams[3:4]))
    icon["PixelData"].is_undefined_length = True
    ds.IconImageSequence = [icon]
    ds.private_block(0x7FE1, "ACME", create=True).add_new(1, "SQ", [icon])
    gateway = await serve(ds)

    [body] = (await gateway.get(path_of(ds), multipart("application/dicom", ELE))).bodies

    got = read(body)
    assert (got.PhotometricInterpretation, got.PlanarConfiguration, got.LossyImageCompression) == (
        "RGB",
        0,
        "01",
    )
    assert "ExtendedOffsetTable" not in got
    assert np.abs(got.pixel_array.astype(int) - ds.pixel_array).mean() < 1
    for decoded in (got.IconImageSequence[0], got[0x7FE11001][0]):
        assert (decoded.PhotometricInterpretation, decoded.PixelData) == (
            "RGB",
            got.pixel_array[3].tobytes(),
        )


async def test_encapsulated_uncompressed_is_unwrapped_even_for_the_wildcard(serve_folder):
    bits = np.random.default_rng(1).integers(0, 2, (9, 9), dtype="u1")
    ds = encapsulated([pack_bits(frame) for frame in bits], rows=3, columns=3, bits=1)
    gateway = await serve_folder(with_syntax(ds, UNCOMPRESSED), compat={"wildcard_as_stored": True})

    frame = await gateway.get(f"{path_of(ds)}/frames/2", f"{OCTETS}; transfer-syntax=*")
    [body] = (await gateway.get(path_of(ds), DICOM)).bodies

    assert frame.bodies == [pack_bits(bits[1])]
    assert read(body).PixelData == pack_bits(bits.ravel())


async def test_a_private_syntax_goes_as_stored(serve_folder):
    ds = encapsulated([b"secret"])
    data = with_syntax(ds, "1.3.6.1.4.1.99999.1.23")
    gateway = await serve_folder(data)

    assert (await gateway.get(path_of(ds), DICOM)).bodies == [data]
    assert (await gateway.get(f"{path_of(ds)}/frames/1")).bodies == [b"secret"]
    assert (await gateway.get(f"{path_of(ds)}/frames/1", OCTETS)).status == 406


async def test_pixels_too_long_for_a_native_value_stay_as_stored(serve_folder):
    ds = encapsulated([b"xx"] * 40, uid.RLELossless, rows=8000, columns=8000, bits=16)
    gateway = await serve_folder(ds)

    assert (await gateway.get(path_of(ds), DICOM)).bodies == [to_bytes(ds)]
    assert (
        "too long" in (await gateway.get(path_of(ds), multipart("application/dicom", ELE))).detail
    )


async def test_a_range_decodes_only_the_frames_that_it_touches(serve, monkeypatch):
    array, ds = noise(frames=50)
    gateway = await serve(rle(ds))
    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]
    decoded, decode = [], codecs.decode
    monkeypatch.setattr(codecs, "decode", lambda *a, **k: decoded.append(1) or decode(*a, **k))

    reply = await gateway.get(
        uri, "application/octet-stream", headers={"Range": "bytes=10000-10300"}
    )

    assert (reply.body, len(decoded)) == (array.tobytes()[10000:10301], 2)


async def test_a_corrupt_frame_is_an_error_before_the_first_byte_and_a_reset_after(serve):
    ds = rle(noise(frames=40, rows=128, columns=128)[1])
    streams = list(generate_frames(ds.PixelData, number_of_frames=40))
    ds.PixelData = encapsulate([*streams[:-1], streams[-1][:100]])
    gateway = await serve(ds)

    assert (await gateway.get(f"{path_of(ds)}/frames/40")).status == 502
    for path, accept in ((f"{path_of(ds)}/frames/1-40", OCTETS), (path_of(ds), "application/zip")):
        with pytest.raises(ClientError):
            await gateway.get(path, accept)


@pytest.mark.parametrize(
    ("query", "accept", "header", "declared"),
    [
        ("", DICOM, "", "ISO_IR 100"),
        ("?charset=utf-8", DICOM, "gbk", "ISO_IR 192"),
        ("?charset=gbk", f"{DICOM}; charset=UTF-8", "", "ISO_IR 192"),
        ("?charset=klingon", DICOM, "utf-8;q=0.5, GB18030", "GB18030"),
        ("", AS_STORED, "utf-8", "ISO_IR 100"),
    ],
)
async def test_the_charset_is_the_types_then_the_querys_then_the_headers(
    serve, query, accept, header, declared
):
    ds = dataset(
        SpecificCharacterSet="ISO_IR 100",
        TextValue="é" * 70_000,
        ContentSequence=[item(CodeMeaning="à")],
    )
    gateway = await serve(ds)

    [body] = (
        await gateway.get(path_of(ds) + query, accept, headers={"Accept-Charset": header})
    ).bodies

    got = read(body)
    assert (got.SpecificCharacterSet, got.TextValue, got.ContentSequence[0].CodeMeaning) == (
        declared,
        ds.TextValue,
        "à",
    )


async def test_a_charset_leaves_compressed_pixels_alone(serve):
    data = example("examples_ybr_color.dcm")
    gateway = await serve(data)

    [body] = (await gateway.get(f"{path_of(data)}?charset=utf-8", DICOM)).bodies

    assert (read(body).SpecificCharacterSet, read(body).PixelData) == (
        "ISO_IR 192",
        read(data).PixelData,
    )


async def test_text_that_the_charset_cannot_hold_is_406(serve_folder):
    ds = dataset(SpecificCharacterSet="ISO_IR 192", StudyDescription="Ж", InstanceNumber=2)
    gateway = await serve_folder(dataset(InstanceNumber=1, ICCProfile=bytes(1 << 20)), ds)

    for resource, accept in (("", DICOM), ("", "application/zip"), ("", XML), ("/metadata", XML)):
        assert (
            await gateway.get(f"/studies/1.2.3{resource}?charset=iso-8859-1", accept)
        ).status == 406
    cyrillic = await gateway.get(f"{path_of(ds)}/metadata?charset=iso-8859-5", XML)
    assert "Ж".encode("iso-8859-5") in cyrillic.bodies[0]
    assert "Ж".encode() in (await gateway.get(f"{path_of(ds)}/metadata?charset=iso-8859-1")).body
