"""Files as real devices and careless tools write them, in every form that can be asked for."""

from io import BytesIO
from urllib.parse import quote
from zipfile import ZipFile

import pytest
from pydicom import uid

from gateway import limits
from tests.payload.syntaxes import declaring
from tests.support import oracle
from tests.support.gateway import AS_STORED, DICOM, ELE, OCTETS, multipart
from tests.support.instances import (
    dataset,
    encapsulated,
    fake_jpeg,
    image,
    item,
    path_of,
    read,
    to_bytes,
)
from tests.support.oracle import explicit, implicit

GE_PRIVATE = "1.2.840.113619.5.2"


async def test_the_big_endian_pixels_of_ges_private_syntax_come_little_endian(serve_folder):
    ds = image(b"badcfehg", bits=16, syntax=uid.ImplicitVRLittleEndian)
    data = declaring(GE_PRIVATE, ds)
    gateway = await serve_folder(data)

    [stored] = (await gateway.get(path_of(ds), AS_STORED)).parts
    [default] = (await gateway.get(path_of(ds), DICOM)).bodies

    assert (stored.body, stored.headers["Content-Type"].split("=")[1]) == (data, GE_PRIVATE)
    assert read(default).PixelData == b"abcdefgh"
    assert (await gateway.get(f"{path_of(ds)}/frames/1")).bodies == [b"abcdefgh"]


@pytest.mark.parametrize("side", [2, 100])
async def test_a_bit_stream_without_items_never_passes_for_native_pixels(serve_folder, side):
    ds = image(fake_jpeg(1), rows=side, columns=side)
    data = declaring(uid.JPEGLosslessSV1, ds)
    gateway = await serve_folder(data)

    [part] = (await gateway.get(path_of(ds), DICOM)).parts

    assert (part.body, part.headers["Content-Type"].split("=")[1]) == (data, uid.JPEGLosslessSV1)
    for resource in ("/frames/1", "/pixeldata", "/rendered"):
        assert (await gateway.get(path_of(ds) + resource)).status == 406


async def test_native_pixels_under_a_compressed_label_are_native(serve_folder):
    ds = image(b"abc", rows=1, columns=3)
    gateway = await serve_folder(declaring(uid.JPEGLosslessSV1, ds))

    [default] = (await gateway.get(path_of(ds), DICOM)).bodies

    assert read(default).file_meta.TransferSyntaxUID == ELE
    assert (await gateway.get(f"{path_of(ds)}/frames/1")).bodies == [b"abc"]


async def test_compressed_pixels_under_a_native_label_are_not_given_as_native(serve_folder):
    ds = encapsulated([fake_jpeg(1)])
    data = declaring(ELE, ds)
    gateway = await serve_folder(data)

    assert (await gateway.get(path_of(ds), multipart("application/dicom", ELE))).status == 406
    assert (await gateway.get(path_of(ds), AS_STORED)).bodies == [data]


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian])
async def test_little_endian_bulk_data_is_never_labelled_with_another_syntax(serve_folder, syntax):
    ds = image(b"abcdefgh", bits=16, syntax=syntax)
    gateway = await serve_folder(ds)

    for outer in ("application/zip", "multipart/related"):
        accept = f'{outer}; type="application/dicom+json"; transfer-syntax={syntax}'
        assert (await gateway.get(path_of(ds), accept)).status == 406


async def test_the_uri_of_a_repeated_tag_gives_the_value_that_counts(serve_folder):
    ds = dataset()
    values = explicit(0x00420011, "OB", b"a" * 2000) + explicit(0x00420011, "OB", b"bb")
    gateway = await serve_folder(to_bytes(ds) + values, bulkdata={"always": ["00420011"]})

    uri = (await gateway.metadata(path_of(ds)))["00420011"]["BulkDataURI"]

    assert (await gateway.get(uri)).bodies == [b"bb"]


async def test_a_list_too_long_to_be_inline_is_bulk_data_of_vr_un(serve_folder):
    ds, value = dataset(uid.ImplicitVRLittleEndian), b"A\\" * 200_000
    gateway = await serve_folder(to_bytes(ds) + implicit(0x00700080, value))

    attribute = (await gateway.metadata(path_of(ds)))["00700080"]

    assert attribute["vr"] == "UN"
    assert (await gateway.get(attribute["BulkDataURI"])).bodies == [value]


async def test_multipart_after_a_single_type_that_fails_holds_every_value(serve_folder):
    ds = image(b"abcd", ICCProfile=bytes(2000))
    gateway = await serve_folder(ds)

    reply = await gateway.get(f"{path_of(ds)}/bulkdata", f"application/pdf, {OCTETS};q=0.5")

    assert reply.bodies == [bytes(2000), b"abcd"]


async def test_a_search_result_past_its_limit_is_413(serve_folder, monkeypatch):
    gateway = await serve_folder(dataset(ContentSequence=[item(CodeValue="A")] * 3000))
    path = "/instances?includefield=ContentSequence"
    assert len((await gateway.get(path)).json[0]["0040A730"]["Value"]) == 3000
    monkeypatch.setattr(limits, "SEARCH_RESULT_BYTES", 1000)

    reply = await gateway.get(path)

    assert (reply.status, "limit of 1000" in reply.detail) == (413, True)


@pytest.mark.parametrize("syntax", [ELE, uid.ImplicitVRLittleEndian])
@pytest.mark.parametrize("filler", [b"\xff", b" ", b"\xfe", b"\xe5", b"left over\n"], ids=repr)
async def test_filler_after_the_pixels_is_kept_only_as_stored(serve_folder, syntax, filler):
    ds = image(b"abcdefgh", bits=16, syntax=syntax)
    data = to_bytes(ds) + filler * 300
    gateway = await serve_folder(data)

    [default] = (await gateway.get(path_of(ds), DICOM)).bodies
    files = ZipFile(BytesIO((await gateway.get(path_of(ds), "application/zip")).body))

    assert oracle.plain(read(default)) == oracle.plain(ds)
    assert [files.read(name) for name in files.namelist()] == [default]
    assert (await gateway.get(path_of(ds), AS_STORED)).bodies == [data]


@pytest.mark.parametrize("rest", [bytes(96), b"\xff" * 96], ids=["black", "white"])
async def test_pixels_beyond_a_wrong_length_are_not_taken_for_filler(serve_folder, rest):
    ds = image(b"abcd", rows=10, columns=10)
    gateway = await serve_folder(to_bytes(ds) + rest)

    reply = await gateway.get(path_of(ds), DICOM)

    assert (reply.status, "wrong length" in reply.detail) == (404, True)


async def test_the_frames_that_are_there_are_served_when_more_are_stated(serve):
    ds = encapsulated([fake_jpeg(1), fake_jpeg(2)], frames=3, table=False)
    gateway, frames = await serve(ds), f"{path_of(ds)}/frames"

    assert (await gateway.get(f"{frames}/2,1")).bodies == [fake_jpeg(2), fake_jpeg(1)]
    for listed in ("3", "1,2,3"):
        reply = await gateway.get(f"{frames}/{listed}")
        assert (reply.status, "ends after frame 2" in reply.detail) == (502, True)


async def test_a_doubled_slash_counts_as_one(serve_folder):
    ds = image(b"abcd")
    gateway = await serve_folder(ds)

    for path in ("/series", f"{path_of(ds)}/frames/1"):
        doubled = await gateway.get(gateway.root + f"/dicomweb{path}".replace("/", "//"))
        assert (doubled.status, doubled.body) == (200, (await gateway.get(path)).body)


@pytest.mark.parametrize(
    ("term", "codec", "text"),
    [
        ("ISO_IR 149", "euc-kr", "홍길동"),
        ("\\ISO_IR 149", "euc-kr", "홍길동"),
        ("EUC-KR", "euc-kr", "홍길동"),
        ("ISO_IR 58", "gb2312", "王小东"),
        ("ISO_IR 87", "iso-2022-jp", "山田"),
        ("ISO 2022 IR 192", "utf-8", "Jörg"),
        ("WINDOWS-1251", "cp1251", "Иван"),
    ],
)
async def test_a_misspelt_character_set_is_read_as_it_was_meant(serve_folder, term, codec, text):
    template = to_bytes(dataset(SpecificCharacterSet="ISO_IR 100", StudyDescription="?" * 16))
    declared = explicit(0x00080005, "CS", b"ISO_IR 100")
    data = template.replace(declared, explicit(0x00080005, "CS", term.encode().ljust(16)))
    gateway = await serve_folder(data.replace(b"?" * 16, text.encode(codec).ljust(16)))

    [study] = (await gateway.get(f"/studies?StudyDescription={quote(text)}")).json

    assert study["00081030"]["Value"] == [text]
    assert (await gateway.metadata(path_of(template)))["00081030"]["Value"] == [text]


async def test_a_single_part_says_where_it_is_from(serve_folder):
    ds = image(b"abcdefgh", frames=2)
    gateway = await serve_folder(ds)

    for path, accept in (
        (f"{path_of(ds, 'series')}/metadata", None),
        (path_of(ds, "studies"), "application/zip"),
        (f"{path_of(ds)}/rendered", "image/gif"),
    ):
        assert (await gateway.get(path, accept)).headers["Content-Location"] == gateway.url + path


async def test_a_space_inside_a_uid_is_dropped_as_dcmtk_drops_it(serve_folder):
    file = to_bytes(image(b"abcd", SeriesInstanceUID="2.25.86X.1")).replace(b"86X.1", b"86 .1")
    gateway = await serve_folder(file)

    [series] = (await gateway.get("/series")).json
    [model] = (await gateway.get("/studies/1.2.3/series/2.25.86.1/metadata")).json

    assert series["0020000E"]["Value"] == model["0020000E"]["Value"] == ["2.25.86.1"]
    assert (await gateway.get(model["7FE00010"]["BulkDataURI"])).bodies == [b"abcd"]
