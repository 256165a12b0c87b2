"""Reads one file for the index."""

import msgspec
import structlog

from gateway.archive.folder.index import Finding
from gateway.archive.folder.tree import UNKNOWN, Entry
from gateway.archive.instance import Instance
from gateway.dicom import filters, record, tags
from gateway.dicom.bulk import BulkRules
from gateway.dicom.describe import Describer
from gateway.dicom.layout import Target
from gateway.dicom.query import levels
from gateway.errors import Damaged, TooLarge, Unavailable
from gateway.io.source import Changed, FileSource

_SEARCHABLE = frozenset[int]().union(*levels.LISTED.values())
_log = structlog.get_logger()


async def examine(entry: Entry, source: FileSource, rules: BulkRules) -> Finding:
    """Never raises: a file that can't be served gets its reason, and the scan goes on."""
    if entry.problem:
        return Finding(entry.path, entry.stamp, Target(""), entry.problem)
    describer, stamp = None, entry.stamp
    try:
        with source:
            describer = await Describer.start(source, rules)
            return await _describe(entry, describer)
    except (Damaged, TooLarge) as error:
        problem = str(error)
    except Changed:
        stamp, problem = UNKNOWN, "It was being written. It will be read again."
    except Unavailable as error:
        stamp, problem = UNKNOWN, str(error)
    except Exception as error:
        _log.exception("file_not_understood")
        problem = f"The gateway failed on it with {type(error).__name__}. Please report this."
    return Finding(entry.path, stamp, describer.identity[0] if describer else Target(""), problem)


async def require_indexable(instance: Instance, rules: BulkRules) -> None:
    """Raise `TooLarge` for a sound instance that `examine` would skip."""
    builder = record.Builder()
    async for events in instance.select(_SEARCHABLE, rules.is_bulk, max(_SEARCHABLE)):
        builder.add(events)


async def _describe(entry: Entry, describer: Describer) -> Finding:
    keep, builder = filters.Select(_SEARCHABLE), record.Builder()
    description = await describer.run(lambda events: builder.add(keep(events)))
    layout = description.layout
    found = builder.close()
    found |= record.attribute(tags.AVAILABLE_SYNTAX, layout.available_syntax)
    for tag, uid in zip((tags.STUDY, tags.SERIES, tags.SOP_INSTANCE), layout.target, strict=True):
        found |= record.attribute(tag, uid)
    number = next(iter(record.values_of(found, levels.INSTANCE_NUMBER)), 0)
    return Finding(
        entry.path,
        entry.stamp,
        layout.target,
        sop_class=layout.sop_class,
        number=number if isinstance(number, int) and abs(number) < 1 << 62 else 0,
        record=msgspec.json.encode(found),
        description=description.to_bytes(),
    )
