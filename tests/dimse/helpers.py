"""Small instances, identifiers and a recording handler."""

import random
from contextlib import asynccontextmanager
from io import BytesIO

from pydicom.dataset import FileMetaDataset
from pydicom.uid import CTImageStorage

from gateway.dicom.syntaxes import EXPLICIT
from gateway.dimse.association import Association
from gateway.dimse.contexts import STUDY_ROOT_FIND, STUDY_ROOT_GET, ProposedContext
from gateway.dimse.peer import Peer
from gateway.dimse.storage_contexts import plan_get
from gateway.dimse.storage_scp import StorageScp
from tests.support.gateway import eventually
from tests.support.pacs_wire import dataset, pack, unpack

CT = str(CTImageStorage)
STUDY, SERIES = "2.25.1", "2.25.1.1"
FIND = [ProposedContext(STUDY_ROOT_FIND)]
GET = next(plan_get([ProposedContext(STUDY_ROOT_GET)], [CT], uncompressed_only=True))
WHOLE_STUDY = pack(dataset(QueryRetrieveLevel="STUDY", StudyInstanceUID=STUDY), EXPLICIT)
ALL_IMAGES = {
    "QueryRetrieveLevel": "IMAGE",
    "StudyInstanceUID": STUDY,
    "SeriesInstanceUID": SERIES,
    "SOPInstanceUID": "",
}


def instance(number, *, syntax=EXPLICIT, rows=16, pixels=None, **values):
    """Part 10 bytes of an 8-bit image, 256 pixels wide."""
    defaults = {
        "SOPClassUID": CT,
        "SOPInstanceUID": f"{SERIES}.{number}",
        "StudyInstanceUID": STUDY,
        "SeriesInstanceUID": SERIES,
        "PatientID": "P1",
        "PatientName": "Doe^Jane",
        "Modality": "CT",
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": rows,
        "Columns": 256,
        "BitsAllocated": 8,
        "BitsStored": 8,
        "HighBit": 7,
        "PixelRepresentation": 0,
        "PixelData": pixels or random.Random(number).randbytes(rows * 256),
    }
    image = dataset(**defaults | values)
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = syntax
    file = BytesIO()
    image.save_as(file, enforce_file_format=True)
    return file.getvalue()


def peer_of(archive, **changes):
    address = {"host": "127.0.0.1", "port": archive.port, "called_ae_title": archive.ae_title}
    return Peer(**address | {"calling_ae_title": "GATEWAY", "timeout": 10} | changes)


@asynccontextmanager
async def associated(peer, contexts):
    association = await Association.open(peer, contexts)
    try:
        yield association
    finally:
        await association.release()


@asynccontextmanager
async def listening(*args, **options):
    listener = StorageScp(*args, **options)
    await listener.start()
    try:
        yield listener
    finally:
        await listener.close()


def query(association, sop_class=STUDY_ROOT_FIND, **keys):
    return association.find(sop_class, pack(dataset(**keys), association.syntax_for(sop_class)))


async def search(association, sop_class=STUDY_ROOT_FIND, **keys):
    async with query(association, sop_class, **keys) as matches:
        return [unpack(match, association.syntax_for(sop_class)) async for match in matches]


async def chunks(data, size=1001):
    for start in range(0, len(data), size):
        yield data[start : start + size]


async def until(condition):
    await eventually(condition, seconds=10)


class Copy:
    """A sink that keeps what it is given."""

    def __init__(self, incoming):
        self.incoming = incoming
        self.writes = []
        self.ends = []

    @property
    def data(self):
        return b"".join(self.writes)

    async def write(self, data):
        self.writes.append(data)

    async def finish(self):
        self.ends.append("finished")
        return 0

    async def commit(self):
        pass

    def fail(self, error):
        self.ends.append(error)


class Inbox(list):
    """A handler that takes everything."""

    def __init__(self, sink=Copy):
        self.sink = sink

    async def __call__(self, incoming):
        self.append(self.sink(incoming))
        return self[-1]
