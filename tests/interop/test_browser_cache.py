"""Chromium's cache never changes what an answer means."""

import pytest

from tests.support.browser import chromium
from tests.support.gateway import OCTETS, Reply
from tests.support.instances import noise, path_of

FETCH = """async ([url, headers]) => {
  const response = await fetch(url, { headers });
  const body = [...new Uint8Array(await response.arrayBuffer())];
  return [response.status, response.headers.get("Content-Type"), body];
}"""


@pytest.mark.parametrize("accept", [OCTETS, "application/octet-stream"])
async def test_a_range_after_a_whole_fetch_holds_the_bytes_of_the_value(serve, accept):
    _, ds = noise()
    gateway = await serve(ds)
    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]

    async with chromium() as browser:
        page = await browser.new_page()
        await page.goto(f"{gateway.root}/")

        async def value(**headers):
            status, kind, body = await page.evaluate(FETCH, [uri, {"Accept": accept, **headers}])
            reply = Reply(status, {"Content-Type": kind}, bytes(body))
            return status, reply.bodies[0] if accept == OCTETS else reply.body

        assert await value() == (200, ds.PixelData)
        assert await value(Range="bytes=10-49") == (206, ds.PixelData[10:50])
        assert await value() == (200, ds.PixelData)
