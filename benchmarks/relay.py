"""The least that Python can do to pass a study from a PACS to one HTTP client.

It has no event loop, sharing, back-pressure or checks, and so shows what no gateway could beat.
"""

import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from pydicom.uid import CTImageStorage

from benchmarks.clients import curl
from gateway.dicom.bulk import BulkRules
from gateway.dicom.describe import describe
from gateway.dicom.syntaxes import EXPLICIT, IMPLICIT
from gateway.dimse import STUDY_ROOT_GET, Context, Peer, negotiation, status
from gateway.dimse.commands import RESPONSE, Command, Verb, decode_command, encode_command
from gateway.dimse.pdu import encode_data
from tests.support.oracle import implicit

_CONTEXTS = Context(STUDY_ROOT_GET, (IMPLICIT,)), Context(CTImageStorage, (EXPLICIT,), True)


def relay(pacs, study, *, at_least, cache=None):
    """The seconds that curl takes. With a `cache` folder, each slice is scanned and kept too."""
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as thread:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/"
        seconds = thread.submit(curl, url, at_least=at_least)
        with server.accept()[0] as client:
            client.recv(4096)
            client.sendall(b"HTTP/1.0 200 OK\r\n\r\n")
            for number, data_set in enumerate(_retrieve(pacs, study)):
                if cache:
                    with suppress(StopIteration):  # It never waits, so one step runs it all.
                        describe(_Memory(data_set), BulkRules()).send(None)
                    Path(cache, str(number)).write_bytes(data_set)
                client.sendall(data_set)
        return seconds.result()


class _Memory:
    def __init__(self, data):
        self._data = data

    async def read(self, offset, length):
        return bytes(self._data[offset : offset + length])


def _retrieve(pacs, study):
    """Each data set, in a buffer that the next one reuses. Orthanc puts one PDV in each PDU."""
    keys = implicit(0x00080052, b"STUDY ") + implicit(0x0020000D, study.encode())
    buffer, filled = memoryview(bytearray(1 << 20)), 0
    with socket.create_connection(("127.0.0.1", pacs.port)) as link:

        def take(length):
            return link.recv(length, socket.MSG_WAITALL)

        def send(context, command):
            link.sendall(encode_data(context, encode_command(command), 0, command=True))

        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.sendall(negotiation.propose(Peer("", 0, pacs.ae_title, "GATEWAY"), _CONTEXTS))
        take(*struct.unpack(">2xI", take(6)))
        send(1, Command(Verb.GET, True, STUDY_ROOT_GET, message_id=1, priority=0))
        link.sendall(encode_data(1, keys, 0, command=False))
        while True:
            length, context, flags = struct.unpack(">6xIBB", take(12))
            if flags & 1:
                asked, filled = decode_command(take(length - 2)), 0
                if asked.verb != Verb.STORE and asked.status not in status.PENDING:
                    return
                continue
            filled += link.recv_into(buffer[filled:], length - 2, socket.MSG_WAITALL)
            if flags & 2:
                names = {"sop_class": asked.sop_class, "sop_instance": asked.sop_instance}
                answer = {"responding_to": asked.message_id, "status": status.SUCCESS}
                send(context, Command(Verb.STORE | RESPONSE, **names, **answer))
                yield buffer[:filled]
