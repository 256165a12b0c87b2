"""Rendered and thumbnail resources, and WADO-URI."""

from io import BytesIO

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageSequence
from pydicom import uid

from gateway.dicom.pixels import codecs
from tests.dicom.pixels.codecs.frames import describe
from tests.support.gateway import multipart
from tests.support.instances import (
    cine,
    dataset,
    encapsulated,
    image,
    item,
    noise,
    path_of,
    read,
    rle,
)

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
    assert "left out" in reply.headers["Warning"]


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


TALL = [2, 1]


@pytest.mark.parametrize(
    "spacing",
    [
        {"PixelSpacing": TALL},
        {"PixelAspectRatio": TALL},
        {"ImagerPixelSpacing": TALL},
        {"NominalScannedPixelSpacing": TALL},
        {"ImagePlanePixelSpacing": TALL},
        {"SharedFunctionalGroupsSequence": [item(PixelMeasuresSequence=[item(PixelSpacing=TALL)])]},
        {
            "PerFrameFunctionalGroupsSequence": [
                item(PixelMeasuresSequence=[item(PixelSpacing=TALL)])
            ]
        },
        {
            "SharedFunctionalGroupsSequence": [
                item(FramePixelDataPropertiesSequence=[item(ImagerPixelSpacing=TALL)])
            ]
        },
    ],
)
async def test_oblong_pixels_get_true_proportions_from_any_spacing(serve_folder, spacing):
    ds = image(bytes(64), rows=8, columns=8, **spacing)
    gateway = await serve_folder(ds)

    reply = await gateway.get(f"{path_of(ds)}/rendered?viewport=64,64")

    assert picture(reply.body).size == (32, 64)


async def test_an_animation_has_one_size_though_its_frames_differ_in_spacing(serve_folder):
    groups = [item(PixelMeasuresSequence=[item(PixelSpacing=pair)]) for pair in (TALL, [1, 2])]
    ds = image(bytes(8), frames=2, PerFrameFunctionalGroupsSequence=groups)
    gateway = await serve_folder(ds)

    reply = await gateway.get(f"{path_of(ds)}/rendered?viewport=8,8", "image/gif")

    assert [frame.size for frame in ImageSequence.Iterator(picture(reply.body))] == [(4, 8)] * 2


async def test_a_missing_attribute_takes_its_one_sensible_value(serve):
    grey, packed = image(b"\0\1\2\3", **FULL), rle(image(b"\0\1\2\3", **FULL))
    colour = image(bytes([0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3]), samples=3)
    del grey.PhotometricInterpretation, packed.PhotometricInterpretation
    del grey.BitsAllocated, colour.SamplesPerPixel
    gateway = await serve(grey, packed, colour)

    for ds in (grey, packed, colour):
        reply = await gateway.get(f"{path_of(ds)}/rendered", "image/png")
        assert shades(reply.body) == [0, 1, 2, 3]


async def test_a_thumbnail_of_jpeg_2000_is_decoded_at_a_reduced_resolution(serve, monkeypatch):
    ramp = (np.add.outer(np.arange(601), np.arange(401)) // 4).astype("u1").tobytes()
    stream = codecs.encode(ramp, uid.JPEG2000Lossless, describe(bits=8, rows=601, columns=401))
    shape = {"rows": 601, "columns": 401, **FULL}
    plain, packed = image(ramp, **shape), encapsulated([stream], uid.JPEG2000Lossless, **shape)
    gateway, decode, decoded = await serve(plain, packed), imagecodecs.jpeg2k_decode, []

    def spy(*arguments, **options):
        decoded.append(decode(*arguments, **options))
        return decoded[-1]

    monkeypatch.setattr(imagecodecs, "jpeg2k_decode", spy)
    exact, reduced = [
        picture((await gateway.get(f"{path_of(ds)}/thumbnail?viewport=32,32", "image/png")).body)
        for ds in (plain, packed)
    ]

    assert [samples.shape for samples in decoded] == [(76, 51)]
    # The ramp rises by 5 in each pixel of the thumbnail, so nothing has moved by a pixel.
    assert np.abs(np.asarray(exact, int) - np.asarray(reduced)).max() < 5


async def test_padding_does_not_wash_out_the_thumbnail_of_jpeg_2000(serve_folder):
    samples = np.zeros((512, 512), "<u2")
    samples[101:411, 101:411] = 3000 + np.arange(310) // 3
    stream = codecs.encode(samples.tobytes(), uid.JPEG2000Lossless, describe(rows=512, columns=512))
    shape = {"rows": 512, "columns": 512, "bits": 16}
    twins = image(samples.tobytes(), **shape), encapsulated([stream], uid.JPEG2000Lossless, **shape)
    for ds in twins:
        ds.add_new("PixelPaddingValue", "US", 0)
    gateway = await serve_folder(*twins)

    (native, _), (packed, _) = [await thumbnail(gateway, path_of(ds), "32,32") for ds in twins]

    assert np.ptp(native[16, 8:24]) > 150
    assert packed.tolist() == native.tolist()


def slide(matrix, side, *, sparse=False, flavor="VOLUME"):
    """Return an RGB matrix as a tiled instance. A sparse one is backwards, and lacks black tiles."""
    rows, columns, _ = matrix.shape
    padded = np.pad(matrix, ((0, -rows % side), (0, -columns % side), (0, 0)))
    tiles = {
        (top, left): padded[top : top + side, left : left + side].tobytes()
        for top in range(0, rows, side)
        for left in range(0, columns, side)
    }
    if sparse:
        tiles = {place: tile for place, tile in reversed(tiles.items()) if any(tile)}
    ds = image(b"".join(tiles.values()), frames=len(tiles), rows=side, columns=side, samples=3)
    ds.SOPClassUID = uid.VLWholeSlideMicroscopyImageStorage
    ds.ImageType = ["ORIGINAL", "PRIMARY", flavor, "NONE"]
    ds.TotalPixelMatrixRows, ds.TotalPixelMatrixColumns = rows, columns
    ds.DimensionOrganizationType = "TILED_SPARSE" if sparse else "TILED_FULL"
    if sparse:
        positions = [
            item(
                RowPositionInTotalImagePixelMatrix=top + 1,
                ColumnPositionInTotalImagePixelMatrix=left + 1,
            )
            for top, left in tiles
        ]
        ds.PerFrameFunctionalGroupsSequence = [
            item(PlanePositionSlideSequence=[p]) for p in positions
        ]
    return ds


async def thumbnail(gateway, path, viewport):
    reply = await gateway.get(f"{path}/thumbnail?viewport={viewport}", "image/png")
    return np.asarray(picture(reply.body), int), reply.headers.get("Warning", "")


async def test_the_thumbnail_of_a_tiled_slide_is_an_overview(serve):
    matrix = noise(rows=20, columns=30, samples=3, bits=8)[0][0]
    ds = slide(matrix, 8)
    gateway = await serve(rle(ds))

    for path in (path_of(ds, "studies"), path_of(ds, "series"), path_of(ds)):
        shown, warning = await thumbnail(gateway, path, "30,30")
        assert (shown.tolist(), warning) == (matrix.tolist(), "")
    tile, _ = await thumbnail(gateway, f"{path_of(ds)}/frames/2", "8,8")
    assert tile.tolist() == matrix[:8, 8:16].tolist()


async def test_sparse_tiles_are_shown_where_they_say_on_white(serve):
    matrix = noise(rows=20, columns=30, samples=3, bits=8)[0][0]
    matrix[:8, 8:24] = 0
    ds = slide(matrix, 8, sparse=True)
    gateway = await serve(ds)

    shown, _ = await thumbnail(gateway, path_of(ds), "30,30")

    matrix[:8, 8:24] = 255
    assert shown.tolist() == matrix.tolist()


@pytest.mark.parametrize("sparse", [False, True])
async def test_an_overview_of_many_tiles_takes_a_sample_and_says_so(serve_folder, sparse):
    down, across = np.mgrid[:100, :200]
    matrix = np.dstack([down * 2, across, down + 99]).astype("u1")
    ds = slide(matrix, 4, sparse=sparse)
    gateway = await serve_folder(ds)

    shown, warning = await thumbnail(gateway, path_of(ds), "20,20")

    assert np.abs(shown - matrix[5::10, 5::10]).max() <= 12
    assert "sample of the tiles" in warning


@pytest.mark.parametrize("flavor", ["LABEL", "OVERVIEW"])
async def test_a_label_is_no_thumbnail_though_it_has_the_fewest_frames(serve, flavor):
    label = slide(np.full((8, 8, 3), 1, "u1"), 8, flavor=flavor)
    gateway = await serve(label, slide(np.full((16, 16, 3), 7, "u1"), 8))
    if gateway.pacs:
        gateway.pacs.omitted_keys = {"ImageType"}

    shown, _ = await thumbnail(gateway, path_of(label, "series"), "4,4")

    assert set(shown.ravel()) == {7}


async def test_a_label_that_is_asked_for_by_its_own_uid_has_a_thumbnail(serve):
    label = slide(np.full((8, 8, 3), 1, "u1"), 8, flavor="LABEL")
    gateway = await serve(label)

    shown, _ = await thumbnail(gateway, path_of(label), "4,4")

    assert set(shown.ravel()) == {1}
    assert (await gateway.get(f"{path_of(label, 'series')}/thumbnail")).status == 406


async def test_a_spin_labelled_image_is_no_slide_label(serve):
    ds = image(b"\7" * 4, ImageType=["ORIGINAL", "PRIMARY", "ASL", "LABEL"], **FULL)
    gateway = await serve(ds)

    reply = await gateway.get(f"{path_of(ds, 'series')}/thumbnail?viewport=2,2", "image/png")

    assert (reply.status, shades(reply.body)) == (200, [7] * 4)


async def test_an_overview_that_lacks_tiles_says_so(serve_folder):
    whole, short = (slide(np.full((16, 16, 3), 7, "u1"), 8) for _ in range(2))
    short.TotalPixelMatrixRows = 32
    gateway = await serve_folder(whole, short)

    replies = [await gateway.get(f"{path_of(ds)}/thumbnail") for ds in (whole, short)]

    assert [reply.status for reply in replies] == [200, 200]
    assert "Warning" not in replies[0].headers
    assert "lacks some tiles" in replies[1].headers["Warning"]
