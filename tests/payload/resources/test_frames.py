"""Frames and pixel bulk data, as they are stored."""

import struct

import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate, encapsulate_extended
from pydicom.pixels import pack_bits

from gateway import limits
from tests.support.gateway import ELE, OCTETS, multipart
from tests.support.instances import (
    cine,
    dataset,
    encapsulated,
    example,
    fake_jpeg,
    image,
    item,
    noise,
    path_of,
    read,
    rle,
    to_bytes,
)

JPEG = multipart("image/jpeg")
STREAMS = [fake_jpeg(n, 60) for n in (1, 2, 3)]


async def pixel_uri(gateway, ds):
    return (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]


@pytest.mark.parametrize(
    ("listed", "numbers"),
    [("3,1,2", [3, 1, 2]), ("3%2C1", [3, 1]), ("1,3-4", [1, 3, 4]), ("2,2", [2, 2]), ("04", [4])],
)
async def test_frames_arrive_in_the_order_asked(serve, listed, numbers):
    frames = [b"aaa", b"bbb", b"ccc", b"ddd"]
    ds = cine(frames)
    gateway = await serve(ds)
    uri = await pixel_uri(gateway, ds)

    parts = (await gateway.get(f"{path_of(ds)}/frames/{listed}")).parts
    joined = await gateway.get(f"{uri}/frames/{listed}", "application/octet-stream")

    assert [part.body for part in parts] == [frames[n - 1] for n in numbers]
    assert [part.headers["Content-Location"] for part in parts] == [
        f"{uri}/frames/{n}" for n in numbers
    ]
    assert parts[0].headers["Content-Type"] == f"application/octet-stream; transfer-syntax={ELE}"
    assert joined.body == b"".join(part.body for part in parts)


@pytest.mark.parametrize(
    ("listed", "status"),
    [
        ("2", 404),
        ("1,2", 404),
        (f"1-{10**19}", 404),
        ("0", 400),
        ("-1", 400),
        ("2-1", 400),
        ("1,", 400),
        ("a", 400),
    ],
)
async def test_a_bad_frame_list_is_refused_before_any_body(serve, listed, status):
    ds = image(b"abcd")
    gateway = await serve(ds)

    assert (await gateway.get(f"{path_of(ds)}/frames/{listed}")).json["status"] == status


async def test_a_frame_list_past_its_limit_is_413(serve_folder):
    ds = cine([b"ab"] * 1000)
    gateway = await serve_folder(ds)

    reply = await gateway.get(f"{path_of(ds)}/frames/{','.join(['1-1000'] * 1001)}")

    assert (reply.status, str(limits.FRAME_LIST) in reply.detail) == (413, True)


async def test_an_instance_without_pixels_has_no_frames(serve):
    ds = dataset()
    gateway = await serve(ds)

    assert (await gateway.get(f"{path_of(ds)}/frames/1")).status == 404


async def test_frames_that_the_pixel_data_lacks_are_an_error(serve):
    ds = image(b"abcdef", frames=2)
    gateway = await serve(ds)

    assert (await gateway.get(f"{path_of(ds)}/frames/1")).bodies == [b"abcd"]
    assert (await gateway.get(f"{path_of(ds)}/frames/1,2")).status == 502


@pytest.mark.parametrize("numbers", [[2], [2, 3], [3, 1], list(range(20, 0, -1))], ids=str)
async def test_one_bit_frames_start_at_bit_0_and_are_packed_without_padding(serve, numbers):
    bits = np.random.default_rng(0).integers(0, 2, (20, 9), dtype="u1")
    ds = image(pack_bits(bits.ravel()), frames=20, rows=3, columns=3, bits=1)
    gateway = await serve(ds)

    [part] = (await gateway.get(f"{path_of(ds)}/frames/{','.join(map(str, numbers))}")).parts

    assert part.body == pack_bits(bits[[n - 1 for n in numbers]].ravel(), pad=False)
    assert part.headers["Content-Location"].endswith("/frames/" + "%2C".join(map(str, numbers)))


@pytest.mark.parametrize("size", [8, 12], ids=["subsampled", "a stale label"])
async def test_ybr_full_422_frames_have_their_true_size(serve, size):
    ds = image(
        b"a" * size + b"b" * size, frames=2, samples=3, PhotometricInterpretation="YBR_FULL_422"
    )
    gateway = await serve(ds)

    assert (await gateway.get(f"{path_of(ds)}/frames/2")).bodies == [b"b" * size]


@pytest.mark.parametrize(
    ("keyword", "code"), [("FloatPixelData", "f"), ("DoubleFloatPixelData", "d")]
)
async def test_float_frames(serve, keyword, code):
    ds = image(
        None,
        frames=2,
        bits=8 * struct.calcsize(code),
        **{keyword: struct.pack(f"<8{code}", *range(8))},
    )
    gateway = await serve(ds)

    assert (await gateway.get(f"{path_of(ds)}/frames/2")).bodies == [
        struct.pack(f"<4{code}", 4, 5, 6, 7)
    ]


@pytest.mark.parametrize("name", ["MR_small_bigendian.dcm", "SC_rgb_small_odd_big_endian.dcm"])
async def test_big_endian_frames_come_little_endian(serve_folder, name):
    data = example(name)
    pixels = read(data).pixel_array
    gateway = await serve_folder(data)

    [frame] = (await gateway.get(f"{path_of(data)}/frames/1")).bodies

    assert frame == pixels.astype(pixels.dtype.newbyteorder("<")).tobytes()


async def test_an_8_bit_frame_may_start_inside_a_big_endian_word(serve_folder):
    ds = cine([b"bad", b"cfe"], syntax=uid.ExplicitVRBigEndian)
    ds["PixelData"].VR = "OW"
    gateway = await serve_folder(ds)

    assert (await gateway.get(f"{path_of(ds)}/frames/1,2")).bodies == [b"abc", b"def"]


@pytest.mark.parametrize(("fragments", "table"), [(1, True), (1, False), (3, True), (3, False)])
async def test_each_compressed_part_is_one_whole_frame(serve, fragments, table):
    ds = encapsulated(STREAMS, fragments=fragments, table=table)
    gateway = await serve(ds)
    uri = await pixel_uri(gateway, ds)

    parts = (await gateway.get(uri, JPEG)).parts

    assert (await gateway.get(f"{path_of(ds)}/frames/3,1", JPEG)).bodies == [STREAMS[2], STREAMS[0]]
    assert [part.body for part in parts] == STREAMS
    assert parts[1].headers["Content-Location"] == f"{uri}/frames/2"
    assert parts[1].headers["Content-Type"] == f"image/jpeg; transfer-syntax={uid.JPEGBaseline8Bit}"


async def test_an_extended_offset_table_hides_nothing(serve):
    ds = encapsulated(STREAMS[:2])
    ds.PixelData, ds.ExtendedOffsetTable, ds.ExtendedOffsetTableLengths = encapsulate_extended(
        STREAMS[:2]
    )
    gateway = await serve(ds)

    assert (await gateway.metadata(path_of(ds)))["7FE00002"]["vr"] == "OV"
    assert (await gateway.get(f"{path_of(ds)}/frames/2,1", JPEG)).bodies == [STREAMS[1], STREAMS[0]]


async def test_an_icon_is_not_the_image(serve):
    icon = item(Rows=1, Columns=1, BitsAllocated=8)
    icon.add_new("PixelData", "OB", encapsulate([STREAMS[1]]))
    icon["PixelData"].is_undefined_length = True
    ds = encapsulated(STREAMS[:1], IconImageSequence=[icon])
    gateway = await serve(ds)

    model = await gateway.metadata(path_of(ds))

    icon_uri = model["00880200"]["Value"][0]["7FE00010"]["BulkDataURI"]
    [whole] = (await gateway.get(model["7FE00010"]["BulkDataURI"], JPEG)).parts
    assert (whole.body, whole.headers["Content-Location"]) == (
        STREAMS[0],
        model["7FE00010"]["BulkDataURI"],
    )
    assert (await gateway.get(f"{path_of(ds)}/frames/1", JPEG)).bodies == STREAMS[:1]
    assert (await gateway.get(f"{icon_uri}/frames/1", JPEG)).bodies == STREAMS[1:2]


async def test_octets_naming_the_stored_syntax_give_the_value_field_or_the_frames(serve):
    ds = encapsulated(STREAMS, fragments=2)
    gateway = await serve(ds)
    accept = multipart("application/octet-stream", uid.JPEGBaseline8Bit)

    [value] = (await gateway.get(await pixel_uri(gateway, ds), accept)).parts
    [frame] = (await gateway.get(f"{path_of(ds)}/frames/2", accept)).parts

    assert (value.body, value.headers["Content-Type"].split(";")[0]) == (
        ds.PixelData,
        "application/octet-stream",
    )
    assert (frame.body, frame.headers["Content-Type"].split(";")[0]) == (STREAMS[1], "image/jpeg")


async def test_only_one_compressed_frame_can_be_a_single_part(serve):
    ds = encapsulated(STREAMS)
    gateway = await serve(ds)

    assert (await gateway.get(f"{path_of(ds)}/frames/2", "image/jpeg")).body == STREAMS[1]
    assert (await gateway.get(f"{path_of(ds)}/frames/1,2", "image/jpeg")).status == 406


@pytest.mark.parametrize(
    ("accept", "as_stored", "kind"),
    [
        ("*/*", False, "application/octet-stream"),
        ('multipart/related; type="*/*"; transfer-syntax=*', False, "image/dicom-rle"),
        ('multipart/related; type="image/*"', False, "image/dicom-rle"),
        ("multipart/related;type=application/octet-stream", True, "application/octet-stream"),
        ("multipart/related; type=application/octet-stream; transfer-syntax=*", False, "application/octet-stream"),
        ('Multipart/Related; Type="application/octet-stream"; transfer-syntax="*"', True, "image/dicom-rle"),
        ('multipart/related; type="application/octet-stream; transfer-syntax=*"', True, "image/dicom-rle"),
        (multipart("image/x-dicom-rle"), False, "image/dicom-rle"),
        (f"{multipart('image/jls')}, {OCTETS}, {multipart('image/dicom-rle')}", False, "image/dicom-rle"),
        (f"{multipart('image/jls')}, {OCTETS};q=0.9", False, "image/jls"),
        (f"{JPEG}, {OCTETS};q=0.1", False, "application/octet-stream"),
    ],
)  # fmt: skip
async def test_the_type_of_a_lossless_frame(serve_folder, accept, as_stored, kind):
    ds = rle(noise()[1])
    gateway = await serve_folder(ds, compat={"wildcard_as_stored": as_stored})

    reply = await gateway.get(f"{path_of(ds)}/frames/1", accept)

    assert reply.headers["Content-Type"].startswith(multipart(kind))
    assert reply.parts[0].headers["Content-Type"].startswith(kind)


async def test_a_file_cut_inside_its_last_fragment_gives_no_clean_answer(serve_folder):
    ds = encapsulated(STREAMS)
    gateway = await serve_folder(to_bytes(ds)[:-20])

    reply = await gateway.get(f"{path_of(ds)}/frames/3", JPEG)

    assert (reply.status, "cut short" in reply.detail) == (404, True)


async def test_video_and_pdf_are_single_parts_that_can_be_sought(serve):
    video = encapsulated([bytes(range(200))], uid.MPEG4HP41, fragments=4, frames=50)
    pdf = dataset(
        SOPClassUID=uid.EncapsulatedPDFStorage,
        EncapsulatedDocument=b"%PDF-1.4 odd\n",
        EncapsulatedDocumentLength=13,
        MIMETypeOfEncapsulatedDocument="application/pdf",
    )
    gateway = await serve(video, pdf)

    for ds, kind, content in (
        (video, "video/mp4", bytes(range(200))),
        (pdf, "application/pdf", b"%PDF-1.4 odd\n"),
    ):
        for resource, accept in (("", kind), ("/bulkdata", kind), ("/rendered", "*/*")):
            reply = await gateway.get(path_of(ds) + resource, accept, headers={"Range": "bytes=5-"})
            assert (reply.status, reply.body) == (206, content[5:])
            assert reply.headers["Content-Type"].startswith(kind)
    assert (await gateway.get(await pixel_uri(gateway, video))).bodies == [bytes(range(200))]


async def test_a_study_as_bulk_data_is_all_that_can_be_had_in_those_types(serve):
    native = image(b"abcd", ICCProfile=bytes(2000))
    video = encapsulated([b"video!"], uid.MPEG4HP41)
    gateway = await serve(
        native, video, encapsulated(STREAMS[:2], uid.JPEG2000MC, bits=64), dataset()
    )

    async def bodies(resource, accept):
        parts = (await gateway.get(f"/studies/1.2.3{resource}", accept)).parts
        for part in parts:
            kind = part.headers["Content-Type"].split(";")[0]
            assert (
                await gateway.get(part.headers["Content-Location"], multipart(kind))
            ).bodies == [part.body]
        return sorted(part.body for part in parts)

    assert await bodies("", OCTETS) == await bodies("/bulkdata", OCTETS) == [bytes(2000), b"abcd"]
    assert await bodies("/pixeldata", "*/*") == [b"abcd", b"video!", *STREAMS[:2]]
    assert await bodies("/bulkdata", multipart("video/mp4")) == [b"video!"]
    assert (await gateway.get("/studies/1.2.3/bulkdata", JPEG)).status == 406


async def test_a_folder_warns_of_pixels_that_are_left_out(serve_folder):
    gateway = await serve_folder(image(b"abcd"), encapsulated([b"video!"], uid.MPEG4HP41))

    assert (
        (await gateway.get("/studies/1.2.3/bulkdata", OCTETS))
        .headers["Warning"]
        .endswith("type is left out: 1 [no-accepted-type]")
    )


async def test_the_form_of_a_frame_never_depends_on_the_request_before(serve):
    frames = [b"\1\2\3\4", b"\5\6\7\x08"]
    gateway = await serve(ds := cine(frames))
    url, alone = f"{path_of(ds)}/frames", "image/dicom-rle"

    native = await gateway.get(f"{url}/1", OCTETS)
    other = await gateway.get(f"{url}/2", OCTETS)
    elsewhere = await gateway.get(f"{url}/2", OCTETS, headers={"Host": "localhost:9"})
    encoded = await gateway.get(f"{url}/1", alone)
    joined = await gateway.get(f"{url}/1,2", alone)

    assert native.bodies + other.bodies == frames
    assert elsewhere.parts[0].headers["Content-Location"].startswith("http://localhost:9/")
    assert encoded.headers["Content-Type"].startswith(alone)
    assert joined.status == 406
    assert len({reply.headers["ETag"] for reply in (native, other, elsewhere, encoded)}) == 4
