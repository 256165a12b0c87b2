"""A first scan's progress is in the archive's health, and later changes are in its log."""

import asyncio

from gateway.archive.files import indexer
from gateway.archive.health import IndexTotals, after_first_scan
from tests.support.gateway import eventually
from tests.support.instances import dataset, to_bytes


async def test_a_first_scan_shows_how_far_it_has_come(serve_folder, monkeypatch):
    index_file, may_go_on, calls = indexer.index_file, asyncio.Event(), []

    async def held(*arguments):
        calls.append(1)
        if len(calls) > 2:
            await may_go_on.wait()
        return await index_file(*arguments)

    monkeypatch.setattr(indexer, "index_file", held)
    archive = (await serve_folder(*(dataset() for _ in range(5)), wait=False)).archive

    await eventually(lambda: archive.health().files_seen == 2)
    assert (archive.health().is_scanning, await archive.indexes[""].count_files()) == (True, 5)
    may_go_on.set()

    assert (await after_first_scan(archive.health)).totals == IndexTotals(1, 5)


async def test_the_log_names_each_changed_study_once(serve_folder):
    gateway = await serve_folder(*(dataset(StudyInstanceUID=uid) for uid in ("1.1", "1.2")))
    [index], gone = gateway.archive.indexes.values(), min(gateway.folder.iterdir())
    start = await index.changes(None)

    gone.unlink()
    (gateway.folder / "notes.txt").write_text("It is no study.")
    for name in "ab":
        (gateway.folder / name).write_bytes(to_bytes(dataset(StudyInstanceUID="1.3")))
    await eventually(lambda: index.health().totals == IndexTotals(2, 3, skipped_files=1))

    changed = await index.changes(start.position)
    assert (start.studies, sorted(changed.studies)) == ([], ["1.1", "1.3"])
    assert await index.changes(changed.position) == ([], changed.position)
