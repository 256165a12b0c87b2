"""A gateway on a folder or a bucket, and changes to its files that work for both."""

import pytest

from tests.support.instances import to_bytes


class StoredFiles:
    """The files of a folder or of a bucket, by name."""

    def __init__(self, start, state_dir, *, folder=None, bucket=None):
        self._start, self._state_dir, self.folder, self.bucket = start, state_dir, folder, bucket

    def put(self, name, instance):
        if self.bucket:
            self.bucket.objects[name] = to_bytes(instance)
        else:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(to_bytes(instance))

    def remove(self, name):
        self.bucket.objects.pop(name) if self.bucket else (self.folder / name).unlink()

    async def serve(self, files=None, **settings):
        """Add some files, and start a writable gateway. A later one takes over the index."""
        for name, instance in (files or {}).items():
            self.put(name, instance)
        place = {"s3": self.bucket.settings()} if self.bucket else {"folder": self.folder}
        archive = place | {"writable": True}
        return await self._start(archive=archive, state_dir=self._state_dir, **settings)


@pytest.fixture(params=["folder", "bucket"])
async def files(request, start, new_bucket, tmp_path, timings):
    if request.param == "bucket":
        timings.bucket_rescan = 0.05
        return StoredFiles(start, tmp_path / "state", bucket=await new_bucket())
    (folder := tmp_path / "archive").mkdir()
    return StoredFiles(start, tmp_path / "state", folder=folder)


async def reasons(gateway):
    """What the index command lists."""
    return {path: reason async for path, reason in gateway.archive.skipped_files()}
