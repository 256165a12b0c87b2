"""A folder as the `Storage` of an indexed archive."""

from collections.abc import Callable

from gateway.archive.folder import upload
from gateway.archive.folder.tree import FileTree, raise_if_exhausted
from gateway.archive.folder.watcher import FolderWatcher
from gateway.archive.indexed.entries import FileEntry, ScanPath
from gateway.errors import Unavailable
from gateway.io.source import FileSource, Source, disk_fault


class FolderStorage(FileTree):
    """A `FileTree` whose files can also be opened, put and watched. Threads can share it."""

    kind = "folder"

    def open(self, entry: FileEntry, *, lazy: bool = False) -> FileSource:
        source = FileSource(self.absolute(entry.path), entry.stat)
        if not lazy:
            try:
                source.open()
            except OSError as error:
                raise disk_fault(error) from error
        return source

    def skip_reason(self, error: Unavailable) -> str:
        cause = error.__cause__
        raise_if_exhausted(cause)
        return f"It can't be read: {cause.strerror}." if isinstance(cause, OSError) else str(error)

    async def put_if_absent(self, path: bytes, source: Source) -> bool:
        try:
            return await upload.publish(self, path, source)
        except OSError as error:
            raise disk_fault(error) from error

    def remove_abandoned_uploads(self) -> None:
        upload.remove_abandoned(self)

    def watch(self, report: Callable[[ScanPath], None]) -> FolderWatcher:
        return FolderWatcher(self, report)
