"""Runs the sans-IO core on bytes in memory."""

import asyncio
import json
import zlib
from itertools import cycle

from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.describer import describe
from gateway.dicom.models.json_model import BASE, JsonWriter
from gateway.dicom.parse import traversal


class Dribble:
    """A reader that gives no more at a time than the next of these sizes."""

    def __init__(self, data, sizes=(1 << 30,)):
        self.data, self.sizes, self.total = data, cycle(sizes), 0

    async def read(self, offset, length):
        chunk = self.data[offset : offset + min(length, next(self.sizes))]
        self.total += len(chunk)
        return chunk


def described(data, sizes=(1 << 30,), rules=None):
    return asyncio.run(describe(Dribble(data, sizes), rules or BulkRules()))


def model_of(data, sizes=(1 << 30,)):
    """DICOM JSON by a scan, which the ready-made text must equal. URIs are bare paths."""

    async def scanned(layout):
        writer = JsonWriter(BulkRules())
        source = layout.header.open(Dribble(data, sizes))
        text = [
            writer.write(batch)
            async for batch in traversal.events(source, layout, BulkRules().is_bulk)
        ]
        return b"".join(text) + writer.close()

    description = described(data, sizes)
    model = json.loads(asyncio.run(scanned(description.layout)).replace(BASE, b""))
    if description.metadata:
        ready_made = json.loads(zlib.decompress(description.metadata).replace(BASE, b""))
        assert ready_made.pop("00083002")
        assert list(ready_made.items()) == list(model.items())
    return model
