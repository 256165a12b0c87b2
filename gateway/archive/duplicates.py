"""The rule for an upload whose SOP Instance UID is already held: only equal bytes are accepted."""

from gateway.archive.contract import StoreStatus
from gateway.archive.instance import Instance
from gateway.dicom import status
from gateway.dicom.parse.reader import read_up_to
from gateway.io.source import CHUNK, chunks_of

DUPLICATE = StoreStatus(
    status.DUPLICATE_SOP_INSTANCE, "Other bytes are stored under its UID. Give it a new one."
)


async def same_data_set(one: Instance, other: Instance) -> bool:
    """Return whether two instances have equal bytes after File Meta, which names their writer."""
    if one.layout.syntax != other.layout.syntax:
        return False
    first, second = one.layout.header.start, other.layout.header.start
    async for chunk in chunks_of(one.data, first):
        if chunk != await read_up_to(other.data, second, len(chunk)):
            return False
        second += len(chunk)
    return not await other.data.read(second, CHUNK)
