"""Socket operations that asyncio's transports lack."""

import asyncio
import socket
import struct
import sys
from contextlib import suppress

_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


def reset(transport: asyncio.Transport) -> None:
    """Reset a connection. To an HTTP/1.0 client, a plain close would look like a clean end."""
    with suppress(OSError, AttributeError):
        connection = transport.get_extra_info("socket")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
    transport.abort()


def unsent(transport: asyncio.Transport) -> int:
    """Return how many written bytes the client has yet to take.

    The kernel holds megabytes, and takes more only when a third has gone. Without its count,
    which Linux gives, a slow reader seems to stand still in between.
    """
    if transport.is_closing():
        return 0
    count = transport.get_write_buffer_size()
    if sys.platform == "linux":
        import fcntl
        import termios

        with suppress(OSError, AttributeError, ValueError):
            number = transport.get_extra_info("socket").fileno()
            count += int.from_bytes(fcntl.ioctl(number, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    return count
