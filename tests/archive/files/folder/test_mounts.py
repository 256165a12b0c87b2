"""A volume below the folder that goes away is missed, and not forgotten."""

import pytest

from gateway.archive.files.folder import tree
from tests.archive.files.folder.helpers import uids, until_listed, until_status, values, write
from tests.support.gateway import eventually, running_gateway
from tests.support.instances import dataset, path_of

LOCAL, PART = dataset(StudyInstanceUID="9"), dataset(StudyInstanceUID="8")
MOUNTED = dataset(), dataset(StudyInstanceUID="8")


class Volume:
    """A directory that stands in for a volume, with its line in a table of mounts."""

    def __init__(self, point, table, elsewhere):
        self.point, self._table, self._elsewhere = point, table, elsewhere

    def mount(self):
        self._elsewhere.rename(self.point)
        escaped = str(self.point).replace(" ", r"\040")
        self._table.write_text(f"/dev/a / ext4 rw 0 0\nnas:/x {escaped} nfs rw 0 0\n")

    def unmount(self):
        self._table.write_text("/dev/a / ext4 rw 0 0\n")
        self.point.rename(self._elsewhere)
        self.point.mkdir()


@pytest.fixture
def volume(tmp_path, monkeypatch):
    monkeypatch.setattr(tree, "_MOUNT_TABLE", table := tmp_path / "mounts")
    folder = write(tmp_path / "archive", [LOCAL, PART])
    write(tmp_path / "volume" / "deep", MOUNTED)
    (volume := Volume(folder / "old disk", table, tmp_path / "volume")).mount()
    return volume


async def assert_missed(gateway):
    for path in ("/studies/1.2.3", "/studies/8/metadata", path_of(MOUNTED[0])):
        reply = await gateway.get(path)
        assert (reply.status, "no longer mounted" in reply.detail) == (503, True)
    assert (await gateway.get("/studies/9")).status == 200
    assert values(await gateway.get("/instances")) == uids([LOCAL, PART, *MOUNTED])
    health = gateway.archive.health()
    assert (health.ready, "no longer mounted" in health.problem) == (True, True)


async def test_its_studies_are_503_and_come_back_with_it(start, volume, noticing, files_read):
    gateway = await start(archive={"folder": volume.point.parent})

    volume.unmount()

    await assert_missed(gateway)
    volume.mount()
    assert len((await gateway.get("/studies/8")).bodies) == 2
    await eventually(lambda: not gateway.archive.health().problem)
    assert len(files_read) == 4


async def test_it_is_missed_after_a_restart_until_its_mount_point_is_removed(volume, tmp_path):
    settings = {"archive": {"folder": volume.point.parent}, "state_dir": tmp_path / "state"}
    async with running_gateway(**settings):
        pass
    volume.unmount()

    async with running_gateway(**settings) as gateway:
        await assert_missed(gateway)
        volume.point.rmdir()
        await until_listed(gateway, LOCAL, PART)


async def test_a_file_that_is_deleted_from_a_mounted_volume_is_gone(start, volume):
    gateway = await start(archive={"folder": volume.point.parent})

    (volume.point / "deep" / MOUNTED[0].SOPInstanceUID).unlink()

    await until_status(gateway, "/studies/1.2.3", 404)
