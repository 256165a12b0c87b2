"""OHIF shows a colour JPEG in its true colours, from an origin other than the gateway's."""

from io import BytesIO

import numpy as np
import PIL.Image
import pytest
from pydicom import uid

from tests.support.browser import SOFTWARE_WEBGL, chromium
from tests.support.instances import STUDY, encapsulated
from tests.support.ohif import built_viewer, viewer_app

SIDE = 128
QUADRANTS = np.array([[(220, 30, 30), (30, 200, 30)], [(30, 30, 220), (230, 210, 40)]], np.uint8)

# The picture is square and centred, and the viewer's text is not on this canvas.
QUADRANTS_ONCE_DRAWN = """() => {
    const canvas = document.querySelector("[data-viewportid] canvas");
    if (!canvas?.width) return false;
    const { width, height } = canvas, step = Math.min(width, height) / 4;
    const at = (x, y) => [...canvas.getContext("2d").getImageData(x, y, 1, 1).data.slice(0, 3)];
    const found = [-step, step].map(y => [-step, step].map(x => at(width / 2 + x, height / 2 + y)));
    return new Set(found.flat().map(String)).size === 4 && found;
}"""


def colour_jpeg():
    stream = BytesIO()
    picture = PIL.Image.fromarray(QUADRANTS).resize((SIDE, SIDE), PIL.Image.Resampling.NEAREST)
    picture.save(stream, "JPEG", quality=95, subsampling="4:2:2")
    return encapsulated(
        [stream.getvalue()],
        rows=SIDE,
        columns=SIDE,
        samples=3,
        PhotometricInterpretation="YBR_FULL_422",
        SOPClassUID=uid.UltrasoundImageStorage,
        Modality="US",
    )


@pytest.mark.timeout(300)  # The first run downloads the viewer.
@pytest.mark.parametrize(
    ("as_stored", "frame_type"), [(False, "application/octet-stream"), (True, "image/jpeg")]
)
async def test_ohif_shows_true_colours(serve_folder, aiohttp_server, as_stored, frame_type):
    source = {}
    viewer = await aiohttp_server(viewer_app(built_viewer(), source))
    origin = str(viewer.make_url("").origin())
    gateway = await serve_folder(
        colour_jpeg(), server={"cors_origins": [origin]}, compat={"wildcard_as_stored": as_stored}
    )
    source |= {
        "name": "gateway",
        "qidoRoot": gateway.url,
        "wadoRoot": gateway.url,
        "imageRendering": "wadors",
        "thumbnailRendering": "wadors",
        "enableStudyLazyLoad": True,
        "bulkDataURI": {"enabled": True},
        # So one run has preflights, and the other is set up as docs/clients.md advises.
        "omitQuotationForMultipartRequest": as_stored,
    }
    responses = []
    async with chromium(*SOFTWARE_WEBGL) as browser:
        page = await browser.new_page(service_workers="block")
        page.on("response", lambda response: responses.append(response))
        await page.goto(f"{origin}/viewer?StudyInstanceUIDs={STUDY}", wait_until="commit")
        drawn = await page.wait_for_function(QUADRANTS_ONCE_DRAWN, polling=200, timeout=90_000)
        np.testing.assert_allclose(await drawn.json_value(), QUADRANTS, atol=6)
    ours = [response for response in responses if response.url.startswith(gateway.url)]
    assert all(response.ok for response in ours)
    frame = next(response for response in ours if response.url.endswith("/frames/1"))
    assert frame_type in frame.headers["content-type"]
