"""The test PACS's associations: pynetdicom's PDUs and pydicom's encoder on blocking sockets.

It shares no code with the gateway. Unlike pynetdicom's own transport, it never polls, sends
stored bytes untouched, and can stop at any byte.
"""

import selectors
import socket
import socketserver
import struct
import threading
from contextlib import suppress
from io import BytesIO

from pydicom import Dataset
from pydicom.uid import ImplicitVRLittleEndian
from pynetdicom import PYNETDICOM_IMPLEMENTATION_UID
from pynetdicom.dsutils import decode, encode
from pynetdicom.pdu import A_ASSOCIATE_AC, A_ASSOCIATE_RQ, P_DATA_TF
from pynetdicom.pdu_primitives import (
    A_ASSOCIATE,
    ImplementationClassUIDNotification,
    MaximumLengthNotification,
)

STORE, GET, FIND, MOVE, ECHO, CANCEL = 0x01, 0x10, 0x20, 0x21, 0x30, 0xFFF
RESPONSE = 0x8000
NO_DATA_SET = 0x0101
ASSOCIATE_AC, ASSOCIATE_RJ, P_DATA, RELEASE_RQ, RELEASE_RP, ABORT = range(2, 8)


class Ended(ConnectionError):
    """The association is over: the argument says how."""


def dataset(**values):
    result = Dataset()
    for keyword, value in values.items():
        setattr(result, keyword, value)
    return result


def pack(values, syntax):
    return encode(values, syntax == ImplicitVRLittleEndian, True)


def unpack(data, syntax):
    return decode(BytesIO(data), syntax == ImplicitVRLittleEndian, True)


def hang_up(sock):
    """End a connection that another thread may be using."""
    with suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)


class Server(socketserver.ThreadingTCPServer):
    """Runs `serve(socket)` in a thread for each loopback connection, and stops at once."""

    allow_reuse_address = True
    request_queue_size = 128

    def __init__(self, port, serve):
        super().__init__(("127.0.0.1", port), None)
        self.port = self.server_address[1]
        self.sockets = set()
        self._serve = serve
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def process_request(self, request, client_address):
        self.sockets.add(request)
        super().process_request(request, client_address)

    def finish_request(self, request, client_address):
        try:
            with suppress(OSError):
                request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._serve(request)
        finally:
            self.sockets.discard(request)

    def cut(self):
        for sock in list(self.sockets):
            hang_up(sock)

    def stop(self):
        self.shutdown()
        self.cut()
        self.server_close()


class Wire:
    def __init__(self, sock, max_pdu=16384):
        self.sock = sock
        self.max_pdu = max_pdu
        self.peer_max_pdu = 0
        self.contexts = {}  # ID: (SOP class, syntax)

    def readable(self, seconds=0):
        with selectors.DefaultSelector() as selector:
            selector.register(self.sock, selectors.EVENT_READ)
            return bool(selector.select(seconds))

    def is_ended(self):
        """Whether the peer has aborted or left, judged without consuming what it sent."""
        if not self.readable():
            return False
        unread = self.sock.recv(65536, socket.MSG_PEEK)
        return not unread or unread[-10:-4] == struct.pack(">BxI", ABORT, 4)

    def read_pdu(self):
        header = self._read(6)
        return header + self._read(struct.unpack(">xxI", header)[0])

    def send_pdu(self, kind, body=bytes(4)):
        self.sock.sendall(struct.pack(">BxI", kind, len(body)) + body)

    def read_request(self):
        pdu = A_ASSOCIATE_RQ()
        pdu.decode(self.read_pdu())
        request = pdu.to_primitive()
        self.peer_max_pdu = request.maximum_length_received
        return request

    def accept(self, request, results, roles):
        answer = self._associate(request.calling_ae_title, request.called_ae_title, roles)
        answer.presentation_context_definition_results_list = results
        self.contexts = {
            c.context_id: (c.abstract_syntax, c.transfer_syntax[0]) for c in results if not c.result
        }
        self.sock.sendall(A_ASSOCIATE_AC(answer).encode())

    def request(self, calling, called, contexts):
        request = self._associate(calling, called)
        for index, context in enumerate(contexts):
            context.context_id = 2 * index + 1
        request.presentation_context_definition_list = contexts
        self.sock.sendall(A_ASSOCIATE_RQ(request).encode())
        raw = self.read_pdu()
        if raw[0] != ASSOCIATE_AC:
            raise Ended("rejected")
        pdu = A_ASSOCIATE_AC()
        pdu.decode(raw)
        self.peer_max_pdu = pdu.user_information.maximum_length
        self.contexts = {
            c.context_id: (contexts[c.context_id // 2].abstract_syntax, c.transfer_syntax)
            for c in pdu.presentation_context
            if not c.result
        }

    def release(self):
        self.send_pdu(RELEASE_RQ)
        self.read_pdu()

    def receive(self):
        """Return a message's context ID, its command, and its data set's bytes or None."""
        context_id, raw = self._gather()
        command = unpack(raw, ImplicitVRLittleEndian)
        data = None if command.CommandDataSetType == NO_DATA_SET else self._gather()[1]
        return context_id, command, data

    def frame(self, context_id, command, data=None, *, packed=False):
        """Yield a message's PDUs, each with the count of data set bytes in it."""
        command.CommandDataSetType = NO_DATA_SET if data is None else 1
        raw = pack(command, ImplicitVRLittleEndian)
        raw = struct.pack("<HHII", 0, 0, 4, len(raw)) + raw
        room = min(filter(None, (self.max_pdu, self.peer_max_pdu, 1 << 20)))
        step = (room // 2 if packed else room) - 6
        pdvs = []
        for flag, whole in ((1, raw), (0, data or b"")):
            for start in range(0, len(whole), step):
                piece = whole[start : start + step]
                flags = flag | 2 * (start + step >= len(whole))
                header = struct.pack(">IBB", len(piece) + 2, context_id, flags)
                pdvs.append((header + piece, 0 if flag else len(piece)))
                if not packed or len(pdvs) == 2:
                    yield self._data_pdu(pdvs)
                    pdvs = []
        if pdvs:
            yield self._data_pdu(pdvs)

    def send(self, context_id, command, data=None, *, packed=False):
        pdus = self.frame(context_id, command, data, packed=packed)
        self.sock.sendall(b"".join(pdu for pdu, _ in pdus))

    @staticmethod
    def _data_pdu(pdvs):
        body = b"".join(pdv for pdv, _ in pdvs)
        return struct.pack(">BxI", P_DATA, len(body)) + body, sum(size for _, size in pdvs)

    def _associate(self, calling, called, roles=()):
        length, implementation = MaximumLengthNotification(), ImplementationClassUIDNotification()
        length.maximum_length_received = self.max_pdu
        implementation.implementation_class_uid = PYNETDICOM_IMPLEMENTATION_UID
        primitive = A_ASSOCIATE()
        primitive.application_context_name = "1.2.840.10008.3.1.1.1"
        primitive.calling_ae_title, primitive.called_ae_title = calling, called
        primitive.user_information = [length, implementation, *roles]
        return primitive

    def _gather(self):
        whole = bytearray()
        while True:
            context_id, value = self._fragment()
            whole += value[1:]
            if value[0] & 2:
                return context_id, bytes(whole)

    def _fragment(self):
        raw = self.read_pdu()
        if raw[0] != P_DATA:
            raise Ended("released" if raw[0] == RELEASE_RQ else "aborted")
        pdu = P_DATA_TF()
        pdu.decode(raw)
        # As strict as the strictest archives, so that every test checks what is sent.
        first, *more = pdu.presentation_data_value_items
        if more or len(raw) % 2 or 0 < self.max_pdu < len(raw) - 6:
            raise Ended("malformed")
        return first.presentation_context_id, first.presentation_data_value

    def _read(self, count):
        data = bytearray()
        while len(data) < count:
            chunk = self.sock.recv(count - len(data))
            if not chunk:
                raise Ended("dropped")
            data += chunk
        return bytes(data)
