"""A skim and an offset table never say anything that a full scan contradicts."""

import asyncio
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.describer import describe
from gateway.dicom.describe.offset_table import read_offset_table
from gateway.dicom.describe.skim import Skimmer, is_skimmed
from gateway.dicom.syntaxes import Codec
from gateway.errors import Damaged
from tests.support.instances import encapsulated, fake_jpeg, item, to_bytes

RULES = BulkRules()
DECOY = b"\xfe\xff\x00\xe0\x04\0\0\0\0\0\0\0\xfe\xff\xdd\xe0\0\0\0\0"
"""An item and a delimiter, which a frame's own bytes may happen to hold."""


class File:
    def __init__(self, data):
        self.data, self.size = data, len(data)

    async def read(self, offset, length):
        return self.data[offset : offset + length]


@st.composite
def slides(draw):
    """The frames of an image that is large enough to be skimmed, and its file."""
    pick = random.Random(draw(st.integers(0, 999)))
    decoy = DECOY * draw(st.booleans())
    frames = [
        fake_jpeg(number, 2 * pick.randrange(1500, 4000))[:-2] + decoy + b"\xff\xd9"
        for number in range(draw(st.integers(40, 60)))
    ]
    ds = encapsulated(frames, fragments=draw(st.integers(1, 3)), table=draw(st.booleans()))
    if draw(st.booleans()):
        ds.DigitalSignaturesSequence = [item(MACIDNumber=7)]
    if draw(st.booleans()):
        ds.DataSetTrailingPadding = bytes(draw(st.sampled_from([2, 100, 70_000])))
    return frames, to_bytes(ds)


async def skim(data):
    return await (await Skimmer.start(File(data), RULES)).run()


@settings(max_examples=40)
@given(slides())
def test_a_skim_differs_from_a_scan_only_in_its_frame_table(slide):
    frames, data = slide

    async def check():
        skimmed, scanned = await skim(data), await describe(File(data), RULES)
        assert replace(skimmed, frames={}) == replace(scanned, frames={})
        assert skimmed.frames[""].end == scanned.frames[""].end
        pixels, end = skimmed.layout.pixels[""], skimmed.frames[""].end
        if table := await read_offset_table(File(data), pixels, None, end):
            assert is_skimmed(skimmed.frames[""])
            for index, frame in enumerate(frames):
                extents = await table.frame(File(data), Codec.JPEG, index)
                assert b"".join(data[at : at + length] for at, length in extents) == frame

    asyncio.run(check())


@settings(max_examples=60)
@given(slides(), st.data())
def test_a_skim_finds_a_file_that_is_cut_anywhere_in_its_pixels(slide, choices):
    frames, data = slide
    end = data.rindex(frames[-1][-30:]) + 30
    lost = choices.draw(st.integers(-7, 40) | st.integers(0, 200_000))

    with pytest.raises(Damaged):
        asyncio.run(skim(data[: max(end - lost, 2000)]))
