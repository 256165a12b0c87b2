"""Fixtures that prove that each file is closed by its owner."""

import gc
import time

import pytest

from gateway.io.file_handle import FileHandle


@pytest.fixture(autouse=True)
def open_handles():
    """Lists the handles that have a descriptor. None may be left once a test's gateways stop."""
    handles, create, close = set(), FileHandle.__init__, FileHandle.close

    def created(handle, open_file):
        def opened():
            number = open_file()
            handles.add(handle)
            return number

        create(handle, opened)

    def closed(handle):
        close(handle)
        if handle._number is None:
            handles.discard(handle)

    def still_open():
        return [handle for handle in handles.copy() if handle._number is not None]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FileHandle, "__init__", created)
        patch.setattr(FileHandle, "close", closed)
        yield still_open
    deadline = time.monotonic() + 2  # for the thread of a cancelled task
    while still_open() and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not still_open(), "a FileHandle was never closed"


@pytest.fixture
def no_collector():
    """Files must close at once, and not whenever the garbage collector comes by."""
    gc.disable()
    yield
    gc.enable()
