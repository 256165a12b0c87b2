"""Rendered and thumbnail resources, and WADO-URI."""

from io import BytesIO

import numpy as np
import pytest
from PIL import Image, ImageSequence
from pydicom import uid

from tests.support.gateway import multipart
from tests.support.instances import cine, dataset, image, item, noise, path_of, read, rle

FULL = {"WindowCenter": 128, "WindowWidth": 256}


def picture(body):
    return Image.open(BytesIO(body))


def shades(body):
    return np.asarray(picture(body).convert("L")).ravel().tolist()


def by_uri(ds, more=""):
    uids = f"studyUID={ds.StudyInstanceUID}&seriesUID={ds.SeriesInstanceUID}&objectUID={ds.SOPInstanceUID}"
    return f"/wado?requestType=WADO&{uids}{more}"


@pytest.mark.parametrize(
    ("accept", "kind"),
    [("*/*", "JPEG"), ("image/png", "PNG"), ("image/gif", "GIF"), ("image/webp,image/*", "JPEG")],
)
async def test_an_image_is_rendered_at_its_size(serve, accept, kind):
    ds = rle(noise(rows=20, columns=30)[1])
    gateway = await serve(ds)

    got = picture((await gateway.get(f"{path_of(ds)}/rendered", accept)).body)

    assert (got.format, got.size) == (kind, (30, 20))


async def test_each_frame_has_its_own_window(serve):
    windows = [item(FrameVOILUTSequence=[item(WindowCenter=c, WindowWidth=2)]) for c in (5, 200, 5)]
    ds = cine([bytes([0, 100])] * 3, PerFrameFunctionalGroupsSequence=windows)
    gateway = await serve(ds)

    parts = (await gateway.get(f"{path_of(ds)}/frames/2,3/rendered", multipart("image/png"))).parts
    asked = await gateway.get(f"{path_of(ds)}/frames/2/rendered?window=50,2,linear", "image/png")

    assert [shades(part.body) for part in parts] == [[0, 0], [0, 255]]
    assert parts[0].headers["Content-Location"].endswith("/frames/2/rendered")
    assert shades(asked.body) == [0, 255]


async def test_many_frames_are_an_animation_or_else_the_first_with_a_warning(serve):
    ds = cine([bytes([n, n]) for n in (10, 20, 30)], **FULL)
    gateway = await serve(ds)

    animation = await gateway.get(f"{path_of(ds)}/rendered", "image/gif")
    still = await gateway.get(f"{path_of(ds)}/rendered", "image/png")

    assert [
        f.convert("L").getpixel((0, 0)) for f in ImageSequence.Iterator(picture(animation.body))
    ] == [10, 20, 30]
    assert (shades(still.body), "Only frame 1" in still.headers["Warning"]) == ([10, 10], True)
    assert (await gateway.get(f"{path_of(ds)}/frames/1,2/rendered", "image/png")).status == 406
    assert (await gateway.get(f"{path_of(ds)}/frames/4/rendered")).status == 404


async def test_a_study_is_rendered_as_a_part_for_each_frame(serve):
    gateway = await serve(dataset(), cine([b"\1\1", b"\2\2"], **FULL), cine([b"\3\3"], **FULL))

    reply = await gateway.get("/studies/1.2.3/rendered", multipart("image/png"))

    assert sorted(shades(body)[0] for body in reply.bodies) == [1, 2, 3]
    # Of a PACS, only the first instance is known before the headers go, and its order is its own.
    assert gateway.pacs or "left out" in reply.headers["Warning"]


async def test_a_thumbnail_shows_an_image_and_never_a_slides_label(serve):
    report = dataset(SOPClassUID=uid.BasicTextSRStorage, InstanceNumber=1)
    label = image(b"\1" * 4, ImageType=["ORIGINAL", "PRIMARY", "LABEL"], InstanceNumber=2, **FULL)
    wanted = image(b"\7" * 4, InstanceNumber=3, **FULL)
    gateway = await serve(report, label, wanted)

    for path in (
        path_of(wanted, "studies"),
        path_of(wanted, "series"),
        path_of(wanted),
        f"{path_of(wanted)}/frames/1",
    ):
        reply = await gateway.get(f"{path}/thumbnail?viewport=8%2C4", "image/png")
        assert shades(reply.body) == [7] * 16
    assert (await gateway.get(f"{path_of(report)}/thumbnail")).status == 406


async def test_a_spectrum_has_rows_but_is_no_thumbnail(serve_folder):
    spectrum = dataset(SOPClassUID=uid.MRSpectroscopyStorage, Rows=1, Columns=1, InstanceNumber=1)
    gateway = await serve_folder(spectrum, image(b"abcd", InstanceNumber=2))

    assert (await gateway.get("/studies/1.2.3/thumbnail")).status == 200


async def test_a_thumbnail_from_a_cold_pacs_fetches_one_instance(serve_pacs):
    gateway = await serve_pacs(*[image(b"abcd") for _ in range(30)])

    assert (await gateway.get("/studies/1.2.3/thumbnail")).status == 200
    assert (await gateway.get("/studies")).status == 200
    assert len(gateway.pacs.sent) == 1


async def test_what_is_not_applied_is_said_and_a_bad_parameter_is_400(serve_folder):
    ds = image(b"abcd")
    gateway = await serve_folder(ds)

    reply = await gateway.get(f"{path_of(ds)}/rendered?annotation=patient")

    assert reply.headers["Warning"].endswith(
        "The following annotation values are not supported: patient"
    )
    assert (await gateway.get(f"{path_of(ds)}/rendered?quality=0")).status == 400


async def test_wado_uri_gives_pictures_and_files(serve):
    ds = cine([b"\1\1", b"\2\2"], syntax=uid.ImplicitVRLittleEndian, **FULL)
    gateway = await serve(ds)

    default = await gateway.get(by_uri(ds))
    frame = await gateway.get(by_uri(ds, "&contentType=image%2Fpng&frameNumber=2&columns=4"))
    file = await gateway.get(by_uri(ds, "&contentType=application/dicom"))
    packed = await gateway.get(
        by_uri(ds, f"&contentType=application/dicom&transferSyntax={uid.RLELossless}")
    )

    assert (picture(default.body).format, shades(frame.body)) == ("JPEG", [2] * 8)
    assert read(file.body).file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
    assert read(packed.body).pixel_array.tobytes() == ds.PixelData


@pytest.mark.parametrize(
    ("more", "status"),
    [
        ("&frameNumber=2", 400),
        ("&windowCenter=1", 400),
        ("&contentType=application/dicom;transfer-syntax=*", 400),
        ("&contentType=application/dicom&anonymize=yes", 406),
        (f"&contentType=application/dicom&transferSyntax={uid.JPEGBaseline8Bit}", 406),
    ],
)
async def test_wado_uri_refuses_what_it_cannot_do(serve_folder, more, status):
    ds = image(b"abcd")
    gateway = await serve_folder(ds)

    assert (await gateway.get(by_uri(ds, more))).status == status
    assert (await gateway.get("/wado?requestType=WADO")).status == 400
