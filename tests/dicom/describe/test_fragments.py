"""Frames are told apart rightly or not at all."""

import struct
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid

from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.describer import Describer
from gateway.errors import Damaged
from tests.dicom.reading import Dribble, described
from tests.support.instances import fake_jpeg, image, to_bytes
from tests.support.oracle import ITEM, SEQUENCE_END, UNDEFINED, explicit, implicit

A, B, C = map(fake_jpeg, (1, 2, 3))


def file_of(fragments, frames, table=(), syntax=uid.JPEGBaseline8Bit, defined=False):
    items = [] if table is None else [struct.pack(f"<{len(table)}I", *table)]
    value = b"".join(implicit(ITEM, data) for data in items + list(fragments))
    pixels = explicit(0x7FE00010, "OB", value + SEQUENCE_END, UNDEFINED)
    return to_bytes(image(None, frames=frames, syntax=syntax)) + (
        explicit(0x7FE00010, "OB", value) if defined else pixels
    )


def joined(data, extents):
    return b"".join(data[offset : offset + length] for offset, length in extents)


def frames_of(data):
    found = described(data)
    return [joined(data, found.frames[""].frame(n)) for n in range(found.layout.pixels[""].frames)]


@pytest.mark.parametrize(
    "table",
    [
        (),
        None,
        (0, 48),
        (0, 48, 96, 144),
        (0, 0, 0),
        (8, 56, 104),
        (0, 96, 48),
        (0, 18, 56),
        (0, 56, 1 << 31),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "fragments", [[A, B, C], [A[:10], A[10:], B, C[:20], C[20:]], [A, b"", B, C, b""]]
)
def test_a_wrong_or_missing_offset_table_changes_nothing(fragments, table):
    assert frames_of(file_of(fragments, 3, table)) == [A, B, C]


def test_a_table_divides_frames_that_have_no_markers():
    data = file_of([b"aa", b"bb", b"cc"], 2, (0, 20))

    assert frames_of(data) == [b"aabb", b"cc"]


def test_a_thumbnail_that_starts_a_fragment_starts_no_frame():
    outer = A[:10] + B + A[10:]

    assert frames_of(file_of([A[:10], B + A[10:], C], 2)) == [outer, C]


def test_encapsulated_pixels_may_have_a_defined_length():
    assert frames_of(file_of([A, B], 2, defined=True)) == [A, B]


def test_frames_beyond_the_declared_number_are_not_joined_to_the_last():
    assert frames_of(file_of([A, B, C], 2)) == [A, B]


@pytest.mark.parametrize(
    ("fragments", "frames"),
    [
        ([b"aa", b"bb", b"cc"], 2),
        ([b"aa", b"bb"], 3),
        ([A, b"no start\xff\xd9", B], 4),
        ([A[:10], B + A[10:]], 3),
        ([A[:10]], 2),
        ([], 1),
    ],
)
def test_frames_that_cannot_be_told_apart_are_refused(fragments, frames):
    with pytest.raises(Damaged, match="can't be matched"):
        frames_of(file_of(fragments, frames))


@pytest.mark.parametrize("table", [(), None, (0, 48, 96)], ids=str)
@pytest.mark.parametrize("fragments", [[A, B], [A[:10], A[10:], B], [A, B[:10], B[10:], C[:10]]])
def test_whole_frames_are_found_when_more_are_stated(fragments, table):
    data = file_of(fragments, 5, table)
    found = described(data).frames[""]

    assert [joined(data, found.frame(index)) for index in range(2)] == [A, B]
    with pytest.raises(Damaged, match="ends after frame 2"):
        found.frame(2)


@given(st.lists(st.sets(st.integers(2, 18), max_size=3), min_size=2, max_size=6))
async def test_a_frame_that_is_given_early_is_the_frame(cuts):
    frames = [fake_jpeg(number) for number in range(len(cuts))]
    fragments = []
    for frame, points in zip(frames, cuts, strict=True):
        ends = [0, *sorted(2 * point for point in points), len(frame)]
        fragments += [frame[start:stop] for start, stop in pairwise(ends)]
    data = file_of(fragments, len(frames))
    describer, early = await Describer.start(Dribble(data, [9]), BulkRules()), {}

    while not describer.done:
        await describer.step()
        for index in range(len(frames)) if describer.has_layout else ():
            if extents := describer.early_frame("", index):
                early.setdefault(index, joined(data, extents))

    assert early == dict(enumerate(frames[:-1]))
    table = describer.finish().frames[""]
    assert [joined(data, table.frame(index)) for index in range(len(frames))] == frames
