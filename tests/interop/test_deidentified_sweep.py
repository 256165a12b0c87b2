"""No route and no media type gives away a marker, whichever archive holds the originals."""

import pytest

from tests.support.deidentified import serve_view, settings_of_view  # noqa: F401
from tests.support.markers import planted_files
from tests.support.sweep import expect_only_safe_markers


@pytest.mark.timeout(300)
@pytest.mark.parametrize("serve", ["pacs", "bucket", "union"], indirect=True)
async def test_only_safe_attributes_keep_their_markers(serve_view):  # noqa: F811
    await expect_only_safe_markers(await serve_view(*planted_files()))
