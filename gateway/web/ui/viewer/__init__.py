"""The OHIF viewer at `/ohif/`, and the ways to open a study in it."""

import asyncio
from functools import partial
from typing import NamedTuple, Self

from gateway.config import Settings
from gateway.web.http.route import Route
from gateway.web.signin.session_routes import Destination
from gateway.web.ui.viewer import launch, ohif, studies
from gateway.web.ui.viewer.build import Build


class ViewerRoutes(NamedTuple):
    """What the viewer adds to a gateway. Without OHIF, launches and links lead to the page."""

    installed: bool
    routes: list[Route]
    link_destination: Destination

    @classmethod
    async def load(cls, settings: Settings) -> Self:
        """Look for OHIF where the settings say. Raises SetupError if it can't be read."""
        build = await asyncio.to_thread(Build.find, settings.viewer)
        installed = build is not None
        return cls(
            installed,
            [*ohif.routes(build, settings.server.prefix), launch.route(has_viewer=installed)],
            partial(studies.link_destination, has_viewer=installed),
        )
