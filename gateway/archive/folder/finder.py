"""Searches over the index."""

from collections.abc import AsyncGenerator, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial

import msgspec

from gateway.archive.database import Database
from gateway.archive.folder import catalog, index
from gateway.archive.instance import Instance
from gateway.dicom import record, tags
from gateway.dicom.bulk import BulkRules
from gateway.dicom.layout import Target
from gateway.dicom.query import Level, Query, levels
from gateway.dicom.query.keys import matches
from gateway.dicom.record import Record
from gateway.io.source import Changed

_PAGE = 128
_decode = msgspec.json.Decoder(Record).decode


class Finder:
    """Lists one level at a time for `gateway.archive.search.walk`."""

    def __init__(
        self,
        query: Query,
        db: Database,
        open_instance: Callable[[Target], AbstractAsyncContextManager[Instance]],
    ) -> None:
        self._query = query
        self._db = db
        self._open_instance = open_instance

    async def children(self, level: Level, parents: Record) -> AsyncGenerator[Record, None]:
        keys, wanted = self._query.keys_at(level), self._query.tags_at(level)
        names, unlisted = set(map(record.key, wanted)), wanted - levels.LISTED[level]
        texts = self._instances(parents) if level is Level.INSTANCE else self._rows(level, parents)
        async for text in texts:
            found = _decode(text)
            if unlisted:
                found |= await self._read(found, unlisted)
            if matches(keys, found):
                yield {name: found[name] for name in names & found.keys()}

    async def _rows(self, level: Level, parents: Record) -> AsyncGenerator[bytes, None]:
        rows = partial(catalog.rows, query=self._query, level=level, parents=parents)
        after = ""
        while True:
            page = await self._db.read(partial(rows, after=after))
            for row in page:
                yield row.record
            if catalog.is_last_page(page):
                return
            after = page[-1].place

    async def _instances(self, parents: Record) -> AsyncGenerator[bytes, None]:
        series = Target(record.text_of(parents, tags.STUDY), record.text_of(parents, tags.SERIES))
        uids = self._query.uids_at(Level.INSTANCE)
        targets = [series] if uids is None else [series._replace(instance=uid) for uid in uids]
        for target in targets:
            ids = await self._db.read(partial(index.ids, target=target))
            for start in range(0, len(ids), _PAGE):
                page = ids[start : start + _PAGE]
                texts = await self._db.read(partial(catalog.instance_records, ids=page))
                if len(texts) < len(page):
                    raise Changed
                for number in page:
                    yield texts[number]

    async def _read(self, found: Record, wanted: set[int]) -> Record:
        """Attributes that the index doesn't keep come from the file. Bulk data comes out empty."""
        target = Target(*(record.text_of(found, level.uid) for level in Level))
        async with self._open_instance(target) as instance:
            builder = record.Builder()
            async for events in instance.select(wanted, BulkRules().is_bulk, max(wanted)):
                builder.add(events)
            return builder.close()
