"""Turns a data set's events into the pieces of a JSON, XML or HTML document."""

from collections.abc import AsyncIterator

import msgspec

from gateway.dicom.charsets import UTF_8, Charset
from gateway.dicom.models import record
from gateway.dicom.models.json_model import JsonWriter
from gateway.dicom.models.record import Record
from gateway.dicom.models.report import ReportWriter
from gateway.dicom.models.xml_model import XmlWriter
from gateway.dicom.parse.events import Event
from gateway.payload.body.pieces import Pieces
from gateway.payload.negotiation import media_types


def xml_type(charset: Charset | None) -> str:
    return f"{media_types.XML}; charset={charset.name}" if charset else media_types.XML


async def written(
    writer: JsonWriter | XmlWriter | ReportWriter, batches: AsyncIterator[list[Event]]
) -> Pieces:
    async for events in batches:
        yield writer.write(events)
    yield writer.close()


def encode_record(found: Record, media_type: str, charset: Charset | None = None) -> bytes:
    if media_type != media_types.XML:
        # Only the tags are sorted: streaming parsers need `vr` ahead of `Value`.
        return msgspec.json.encode(dict(sorted(found.items())))
    writer = XmlWriter(record.INLINE, lambda _: ("URI", ""), charset or UTF_8)
    return writer.write(record.to_events(found)) + writer.close()
