"""A TCP relay that makes a link slow, silent or broken."""

import socket
import threading
import time
from contextlib import suppress

from tests.support.pacs_wire import Server, hang_up


class Relay:
    """Forwards `self.port` to a loopback port. Its settings may change while it runs.

    They act on the bytes that come back from the target or, with `upstream`, on those that
    go to it, as when the target is a C-MOVE listener. `stall_after` and `cut_after` compare
    with `passed`, the count of those bytes over all connections; set them to None to go on.
    """

    def __init__(self, target_port, *, bytes_per_second=None, upstream=False):
        self.bytes_per_second = bytes_per_second
        self.stall_after = None
        self.cut_after = None
        self.passed = 0
        self._target_port = target_port
        self._upstream = upstream
        self._stopped = False

    def __enter__(self):
        self._server = Server(0, self._serve)
        self.port = self._server.port
        return self

    def __exit__(self, *_):
        self._stopped = True
        self._server.stop()

    def cut(self):
        """Drop the connections that are open now."""
        self._server.cut()

    def _serve(self, client):
        with socket.create_connection(("127.0.0.1", self._target_port)) as target:
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=self._pump, args=(target, client, not self._upstream))
            back.start()
            self._pump(client, target, self._upstream)
            back.join()

    def _pump(self, source, sink, shaped):
        with suppress(OSError):
            while data := source.recv(self._step() if shaped else 65536):
                if not shaped:
                    sink.sendall(data)
                elif not self._pass(data, sink):
                    break
        hang_up(source)
        hang_up(sink)

    def _step(self):
        return min(262144, (self.bytes_per_second or 1 << 30) // 100 + 1)

    def _pass(self, data, sink):
        while data and not self._stopped:
            marks = [mark for mark in (self.stall_after, self.cut_after) if mark is not None]
            room = max(0, min([len(data), *(mark - self.passed for mark in marks)]))
            self.passed += room
            sink.sendall(data[:room])
            data = data[room:]
            if self.cut_after is not None and self.passed >= self.cut_after:
                return False
            if data:
                time.sleep(0.005)
            elif rate := self.bytes_per_second:
                time.sleep(room / rate)
        return not self._stopped
