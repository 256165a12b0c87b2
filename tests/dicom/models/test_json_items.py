"""Items that go straight to JSON give what their events give, whatever has been done to them."""

import asyncio
import random
from copy import deepcopy

import pytest
from pydicom import uid
from pydicom.dataelem import DataElement

from gateway import limits
from gateway.dicom import tags, values
from gateway.dicom.describe.describer import Describer
from gateway.dicom.models.json_model import member
from gateway.dicom.parse.events import Element, JsonItems
from gateway.errors import Damaged
from tests.dicom.describe.test_template import RULES, Memory, outcome
from tests.support.instances import example, item, read, to_bytes

SYNTAXES = [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]
PLAIN = [
    (0x00080104, "LO", "Läsion"),
    (0x00081155, "UI", "2.25.1"),
    (0x00200032, "DS", ["1.50", "-0", "+2e1"]),
    (0x00209056, "SH", ""),
    (0x00209157, "UL", [1, 2]),
    (0x00290010, "LO", "VENDOR"),
    (0x0040A123, "PN", "A^B"),
]
OTHERS = [
    (0x00080005, "CS", "ISO_IR 192"),
    (0x00204000, "LT", "long " * 300),
    (0x00280103, "US", 1),
    (0x00280106, "US", 65535),
    (0x00291010, "OB", bytes(2000)),
    (0x7FE00010, "OB", b"ab"),
]
SEQUENCES = [0x00081140, 0x00209111, 0x00291020, 0x0040A730]
DELIMITERS = [b"\xfe\xff\xdd\xe0\0\0\0\0", b"\xfe\xff\x0d\xe0\0\0\0\0", b"\xfe\xff\0\xe0\0\0\0\0"]


class Pieces(Memory):
    """A file whose reads are short, so that items straddle them."""

    def __init__(self, data, size):
        super().__init__(data)
        self.size = size

    async def read(self, offset, length):
        return await super().read(offset, min(length, self.size))


def sequence(tag, pick, depth, count):
    items = [item() for _ in range(count)]
    for ds in items:
        ds.is_undefined_length_sequence_item = pick.random() < 0.4
        for element in pick.sample(PLAIN, pick.randrange(4)) + pick.sample(
            OTHERS, pick.random() < 0.05
        ):
            ds.add_new(*element)
        for inner in pick.sample(SEQUENCES, pick.randrange(3) if depth else 0):
            ds.add(sequence(inner, pick, depth - 1, pick.randrange(3)))
    return DataElement(tag, "SQ", items, is_undefined_length=pick.random() < 0.4)


def enhanced(pick):
    ds = read(example("MR_small.dcm"))
    ds.SpecificCharacterSet, ds.file_meta.TransferSyntaxUID = "ISO_IR 100", pick.choice(SYNTAXES)
    ds.add(frames := sequence(0x52009230, pick, 3, 5))
    frames.value.extend(deepcopy(pick.choices(frames.value, k=3)))  # Their groups repeat.
    return to_bytes(ds)


def mutated(data, pick):
    """The bytes with one change in the per-frame items."""
    data, first = bytearray(data), data.index(b"\x00\x52\x30\x92")
    at = pick.randrange(first, data.rindex(b"\xe0\x7f\x10\x00"))
    header = max(data.rfind(b"\xfe\xff", first, at), first)
    match pick.randrange(5):
        case 0:
            data[header:header] = pick.choice([*DELIMITERS, bytes(8)])
        case 1:
            data[header : header + 8] = pick.choice([*DELIMITERS, b""])
        case 2:
            data[header + 4] ^= pick.choice([1, 2, 8])
        case _:
            data[at] = pick.choice([0, 1, 0xFF, pick.randrange(256)])
    return bytes(data)


def both_ways(file, rules):
    async def described(wanted):
        return await (await Describer.start(file, rules)).run(wanted)

    async def both():
        return await outcome(described(())), await outcome(described(tags.ALL))

    return asyncio.run(both())


def shortcuts(data):
    async def count():
        describer, found = await Describer.start(Memory(data), RULES[0]), 0
        while not describer.done:
            found += sum(type(event) is JsonItems for event in await describer.step())
        return found

    return asyncio.run(count())


@pytest.mark.parametrize("name", ["liver_1frame.dcm", "rtplan.dcm", "test-SR.dcm"])
def test_real_sequences_take_the_shortcut_to_the_same_description(name):
    quick, general = both_ways(Memory(example(name)), RULES[0])

    assert shortcuts(example(name))
    assert quick == general
    assert quick.metadata


@pytest.mark.parametrize("seed", range(20))
def test_any_items_are_described_or_refused_as_by_their_events(seed):
    pick = random.Random(seed)
    data = enhanced(pick)
    assert shortcuts(data)

    for each in [data, data, *(mutated(data, pick) for _ in range(60))]:
        file = Pieces(each, pick.choice([150, 1000, len(each)]))
        quick, general = both_ways(file, pick.choice([RULES[0], *RULES]))

        assert quick == general


@pytest.mark.parametrize("limit", ["ELEMENTS", "HEADER_BYTES"])
def test_the_limits_count_what_took_the_shortcut(limit, monkeypatch):
    file = Memory(enhanced(random.Random(0)))

    async def passes(wanted):
        try:
            return bool(await (await Describer.start(file, RULES[0])).run(wanted))
        except Damaged:
            return False

    def least(wanted):
        low, high = 0, 1 << 20
        while low < high:
            monkeypatch.setattr(limits, limit, middle := (low + high) // 2)
            low, high = (low, middle) if asyncio.run(passes(wanted)) else (middle + 1, high)
        return low

    assert 100 < least(()) == least(tags.ALL) < 1 << 20


def test_several_numbers_are_written_as_each_would_be_alone():
    pick = random.Random(0)
    for _ in range(3000):
        texts = ["".join(pick.choices("0001239.-+e,", k=pick.choice([1, 2, 3, 17]))) for _ in "ab"]
        element = Element("", 0x00200032, "DS", "\\".join(texts).encode())
        alone = [values.decimal(text) or f'"{text}"' for text in texts]

        assert member(element).decode() == f'"00200032":{{"vr":"DS","Value":[{",".join(alone)}]}}'
