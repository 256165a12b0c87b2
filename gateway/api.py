"""The functions that build a gateway from its settings, for Python programs and the commands."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from aiohttp import web

from gateway.archive import Archive
from gateway.archive.deidentified import Cohort, DeidentifiedArchive
from gateway.archive.files.folder import FolderArchive
from gateway.archive.union import Member, UnionArchive
from gateway.config import Settings
from gateway.dicom.deidentify.pseudonyms import Pseudonyms
from gateway.errors import SetupError
from gateway.selection import read_list
from gateway.web.application import Application, open_application
from gateway.web.server.mount import create_subapp
from gateway.web.server.standalone import serving

_STARTUP_SECONDS = 2.0
"""How long a mounted gateway delays its host's start-up while a folder is being indexed."""


@asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[str]:
    """Serve on `server.host` and `server.port`, and yield the URL of the DICOMweb service.

    The block is entered once the gateway is ready, which for a folder is after it has been
    indexed. Leaving the block gives streams `server.shutdown_timeout` to finish.

    Raises:
        SetupError: The gateway can't start, for example because the port is in use.
    """
    archive = create_archive(settings)
    async with serving(settings, archive) as server:
        await until_ready(archive)
        yield server.service_url


async def until_ready(archive: Archive) -> None:
    """Wait for a started archive's first scan. Raises SetupError if it still can't answer."""
    await archive.scanned()
    if not (health := archive.health()).ready:
        raise SetupError(health.problem)


def create_app(settings: Settings) -> web.Application:
    """Return the gateway as an aiohttp application, to pass to `add_subapp` or to run by itself.

    The gateway starts and stops with its host, whose start-up raises SetupError if it can't. The
    host owns the socket, so `server.host`, `server.port` and `server.tls` have no effect.
    Without `auth`, the gateway refuses every peer that isn't on loopback.
    """

    @asynccontextmanager
    async def start(mount_path: str) -> AsyncIterator[Application]:
        archive = create_archive(settings)
        async with open_application(settings, archive, mount_path) as application:
            with suppress(TimeoutError):  # A large folder answers 503 until it is indexed.
                await asyncio.wait_for(archive.scanned(), _STARTUP_SECONDS)
            yield application

    return create_subapp(start, settings.server.shutdown_timeout)


def create_archive(settings: Settings) -> Archive:
    """Return the archive that the gateway serves. It has not been started."""
    archive = _create_union(settings) if settings.archives else create_member(settings)
    return _wrap(archive, settings)


def create_member(settings: Settings, name: str = "") -> Archive:
    """Return the archive of one section of `settings.members`. It has not been started."""
    section, state = settings.members[name], settings.state_folder(name)
    rules = settings.bulkdata.rules
    if section.folder:
        return FolderArchive(section.folder, state, rules, writable=section.writable)
    if section.s3:
        from gateway.archive.files.s3 import BucketArchive  # Only a bucket needs botocore.

        return BucketArchive(section.s3, state, rules)
    from gateway.archive.pacs import PacsArchive  # A folder can do without pynetdicom's 7 MiB.

    assert section.pacs
    replica = f"{settings.server.host}:{settings.server.port}"
    return PacsArchive(section.pacs, settings.cache, state, rules, replica, name)


def _create_union(settings: Settings) -> UnionArchive:
    members, writable, folders = list[Member](), None, 0
    for name, section in (settings.archives or {}).items():
        if section.folder:
            folders += 1
            _require_no_other_state(settings, name, section.folder)
        member = Member(
            name,
            create_member(settings, name),
            required=section.required,
            indexed=not section.pacs,
            salted=bool(section.folder) and folders > 1,
        )
        members.append(member)
        writable = member if section.writable else writable
    return UnionArchive(members, writable)


def _require_no_other_state(settings: Settings, name: str, folder: Path) -> None:
    """Raise if a folder would index another archive's state, and so serve a PACS's cache."""
    for other in settings.members:
        if other != name and settings.state_folder(other).resolve().is_relative_to(
            folder.resolve()
        ):
            raise SetupError(
                f"The state of archive {other} would lie in the folder of archive {name}. "
                "Set state_dir to a folder outside it."
            )


def _wrap(archive: Archive, settings: Settings) -> Archive:
    """Return the archive inside the views that the settings ask for."""
    if not (view := settings.deidentify):
        return archive
    pseudonyms = Pseudonyms(view.read_key())
    cohort = Cohort(read_list(view.cohort).rows if view.cohort else ())
    state, rules = settings.state_folder(), settings.bulkdata.rules
    return DeidentifiedArchive(
        archive, view.profile, pseudonyms, cohort, state, rules, view.refresh
    )
