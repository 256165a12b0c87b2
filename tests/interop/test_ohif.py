"""OHIF shows a colour JPEG in its true colours, from an origin other than the gateway's."""

import pytest

from tests.support.browser import SOFTWARE_WEBGL, chromium
from tests.support.instances import STUDY
from tests.support.ohif import built_viewer, colour_jpeg, expect_colour_jpeg, viewer_app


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
        await expect_colour_jpeg(page)
    ours = [response for response in responses if response.url.startswith(gateway.url)]
    assert all(response.ok for response in ours)
    frame = next(response for response in ours if response.url.endswith("/frames/1"))
    assert frame_type in frame.headers["content-type"]
