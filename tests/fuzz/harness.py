"""What the fuzz targets share."""

import asyncio
from functools import cache

from tests.dicom.reading import Dribble


@cache
def _loop():
    return asyncio.new_event_loop()


def run(coroutine):
    return _loop().run_until_complete(coroutine)


def text_of(data):
    return data.decode(errors="surrogateescape")  # as aiohttp and the command line do


def file_of(data):
    """Return a file of these bytes whose reads are short."""
    file = Dribble(data, [len(data) % 97 + 16])
    file.size = len(data)
    return file


def one_of(name, parsers):
    """Return an entry of `TARGETS` for several parsers. An input's first byte picks the parser."""

    def target(data):
        list(parsers)[sum(data[:1]) % len(parsers)](data[1:])

    def seeds():
        return [bytes([at]) + seed for at, own in enumerate(parsers.values()) for seed in own()]

    target.__name__ = name
    return {target: seeds}
