"""The one place that knows which archive the settings name."""

from gateway.archive import Archive
from gateway.archive.folder import FolderArchive
from gateway.config import Settings


def archive_of(settings: Settings) -> Archive:
    state, rules, named = settings.state_folder(), settings.bulkdata.rules, settings.archive
    if named.folder:
        return FolderArchive(named.folder, state, rules, writable=named.writable)
    from gateway.archive.pacs import PacsArchive  # A folder can do without pynetdicom's 7 MiB.

    assert named.pacs
    replica = f"{settings.server.host}:{settings.server.port}"
    return PacsArchive(named.pacs, settings.cache, state, rules, replica)
