"""A PACS as people write one in an afternoon: stock pynetdicom, Study Root, plain handlers."""

from contextlib import contextmanager
from copy import deepcopy
from io import BytesIO

from pydicom import Dataset, dcmread
from pynetdicom import AE, evt

from gateway.dimse.contexts import STUDY_ROOT_FIND, STUDY_ROOT_GET, STUDY_ROOT_MOVE, VERIFICATION

UIDS = {"STUDY": "StudyInstanceUID", "SERIES": "SeriesInstanceUID", "IMAGE": "SOPInstanceUID"}
PENDING = 0xFF00


class StockPacs:
    """It returns UIDs alone, and no counts. Replace `find`, `select` or `send` to make it worse."""

    def __init__(self, files, move_port):
        self.instances = [dcmread(BytesIO(file)) for file in files]
        self.move_port = move_port
        self.levels = []
        """That of each C-FIND."""

    def matching(self, identifier):
        keys = {name: identifier[name].value for name in UIDS.values() if identifier.get(name)}
        return [i for i in self.instances if all(i[name].value == keys[name] for name in keys)]

    select = matching
    """What a retrieve sends."""

    def find(self, identifier):
        names = list(UIDS.values())[: list(UIDS).index(identifier.QueryRetrieveLevel) + 1]
        for uids in dict.fromkeys(tuple(map(i.get, names)) for i in self.matching(identifier)):
            match = Dataset()
            match.update(dict(zip(names, uids, strict=True)))
            yield PENDING, match

    def send(self, instances):
        for instance in instances:
            yield PENDING, deepcopy(instance)

    @contextmanager
    def running(self, associations=10):
        entity = AE("PACS")
        entity.maximum_associations = associations
        for service in (VERIFICATION, STUDY_ROOT_FIND, STUDY_ROOT_GET, STUDY_ROOT_MOVE):
            entity.add_supported_context(service)
        for sop_class, syntax in {
            (i.SOPClassUID, i.file_meta.TransferSyntaxUID) for i in self.instances
        }:
            entity.add_supported_context(sop_class, syntax, scu_role=True, scp_role=True)
            entity.add_requested_context(sop_class, syntax)
        handlers = [
            (evt.EVT_C_FIND, self._on_find),
            (evt.EVT_C_GET, self._on_get),
            (evt.EVT_C_MOVE, self._on_move),
        ]
        server = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
        self.port = server.server_address[1]
        try:
            yield self
        finally:
            entity.shutdown()

    def _on_find(self, event):
        self.levels.append(event.identifier.QueryRetrieveLevel)
        for answer in self.find(event.identifier):
            if event.is_cancelled:
                yield 0xFE00, None
                return
            yield answer

    def _on_get(self, event):
        instances = self.select(event.identifier)
        yield len(instances)
        yield from self.send(instances)

    def _on_move(self, event):
        yield "127.0.0.1", self.move_port
        yield from self._on_get(event)
