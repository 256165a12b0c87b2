"""OHIF shows a study whose images are in Orthanc, and whose segmentation is in the overlay."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from pydicom import uid

from tests.support.browser import SOFTWARE_WEBGL, chromium
from tests.support.instances import SERIES, STUDY, image, item, to_bytes
from tests.support.ohif import built_viewer, viewer_app
from tests.support.peers import orthanc

SIDE, SLICES = 64, 3
SEGMENTATION_SERIES = "1.2.3.2"
PLACE = {"FrameOfReferenceUID": "1.2.3.3", "StudyDate": "20250607", "StudyTime": "0900"}
AXIAL = [1, 0, 0, 0, 1, 0]
GREEN = [57568, 10748, 54273]  # As CIELab, scaled to 16 bits (PS3.3 C.10.7.1.1)

# The picture is square and centred. This reads a point in its left half, and one in its right.
HALVES_ONCE_COLOURED = """() => {
    const canvas = document.querySelector("[data-viewportid] canvas");
    if (!canvas?.width) return false;
    const { width, height } = canvas, step = Math.min(width, height) / 4;
    const at = x => [...canvas.getContext("2d").getImageData(x, height / 2, 1, 1).data.slice(0, 3)];
    const [left, right] = [at(width / 2 - step), at(width / 2 + step)];
    return new Set(left).size > 1 && [left, right];
}"""


def ct_slice(number):
    """A uniform grey, in the middle of its window."""
    return image(
        np.full((SIDE, SIDE), 500, "<u2").tobytes(),
        rows=SIDE,
        columns=SIDE,
        bits=16,
        SOPClassUID=uid.CTImageStorage,
        Modality="CT",
        SeriesDescription="From the PACS",
        SeriesNumber=1,
        InstanceNumber=number,
        ImagePositionPatient=[0, 0, number],
        ImageOrientationPatient=AXIAL,
        PixelSpacing=[1, 1],
        SliceThickness=1,
        WindowCenter=500,
        WindowWidth=1000,
        **PLACE,
    )


def code(value, meaning, scheme="SCT"):
    return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def segmentation(slices):
    """One green segment, which covers the middle of the left half of each slice."""
    mask = np.zeros((len(slices), SIDE, SIDE), np.uint8)
    mask[:, 16:48, 4:28] = 1

    def reference(ct):
        return item(
            ReferencedSOPClassUID=ct.SOPClassUID, ReferencedSOPInstanceUID=ct.SOPInstanceUID
        )

    def frame(ct):
        return item(
            DerivationImageSequence=[item(SourceImageSequence=[reference(ct)])],
            FrameContentSequence=[item(DimensionIndexValues=[1, int(ct.InstanceNumber)])],
            PlanePositionSequence=[item(ImagePositionPatient=ct.ImagePositionPatient)],
            SegmentIdentificationSequence=[item(ReferencedSegmentNumber=1)],
        )

    segment = item(
        SegmentNumber=1,
        SegmentLabel="Liver",
        SegmentAlgorithmType="MANUAL",
        SegmentedPropertyCategoryCodeSequence=code("91723000", "Anatomical Structure"),
        SegmentedPropertyTypeCodeSequence=code("10200004", "Liver"),
        RecommendedDisplayCIELabValue=GREEN,
    )
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=AXIAL)],
        PixelMeasuresSequence=[item(PixelSpacing=[1, 1], SliceThickness=1, SpacingBetweenSlices=1)],
    )
    source = item(SeriesInstanceUID=SERIES, ReferencedInstanceSequence=[*map(reference, slices)])
    return image(
        np.packbits(mask, bitorder="little").tobytes(),
        frames=len(slices),
        rows=SIDE,
        columns=SIDE,
        bits=1,
        SOPClassUID=uid.SegmentationStorage,
        Modality="SEG",
        SeriesInstanceUID=SEGMENTATION_SERIES,
        SeriesDescription="From the overlay",
        SeriesNumber=2,
        SegmentationType="BINARY",
        SegmentSequence=[segment],
        ReferencedSeriesSequence=[source],
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=[*map(frame, slices)],
        **PLACE,
    )


@pytest.mark.timeout(300)  # The first run downloads the viewer.
async def test_ohif_draws_a_stored_segmentation_over_images_from_a_pacs(
    start, aiohttp_server, tmp_path
):
    source, slices = {}, [ct_slice(number) for number in range(1, SLICES + 1)]
    viewer = await aiohttp_server(viewer_app(built_viewer(), source))
    origin = str(viewer.make_url("").origin())
    (notes := tmp_path / "notes").mkdir()
    with orthanc() as pacs:
        for ct in slices:
            pacs.add(to_bytes(ct))
        main = {"pacs": {"host": "127.0.0.1", "port": pacs.port, "ae_title": pacs.ae_title}}
        gateway = await start(
            archives={"notes": {"folder": notes, "writable": True}, "main": main},
            server={"cors_origins": [origin]},
        )
        assert (await gateway.store(to_bytes(segmentation(slices)))).status == 200
        source |= {
            "name": "gateway",
            "qidoRoot": gateway.url,
            "wadoRoot": gateway.url,
            "imageRendering": "wadors",
            "thumbnailRendering": "wadors",
            "enableStudyLazyLoad": True,
            "bulkDataURI": {"enabled": True},
        }
        async with chromium(*SOFTWARE_WEBGL) as browser:
            page = await browser.new_page(service_workers="block")
            page.set_default_timeout(90_000)
            await page.goto(f"{origin}/viewer?StudyInstanceUIDs={STUDY}", wait_until="commit")
            try:
                await page.get_by_text("Skip all").click()  # The viewer's guided tour
                await page.get_by_text("From the overlay").first.dblclick()
                drawn = await page.wait_for_function(HALVES_ONCE_COLOURED, polling=200)
            finally:
                if folder := os.environ.get("SCREENSHOTS"):
                    await page.screenshot(path=Path(folder, "union.png"))
            (red, green, blue), right = await drawn.json_value()
        held_by_pacs = json.loads(pacs.rest("/instances"))

    assert green > max(red, blue) + 20
    np.testing.assert_allclose(right, 128, atol=3)
    assert (len(held_by_pacs), len(list(notes.rglob("*.dcm")))) == (SLICES, 1)
