"""A series' template gives what the full scan gives, for real headers and for mutated ones."""

import asyncio
import random
from copy import deepcopy
from zlib import decompress

import pytest
from msgspec.structs import replace
from pydicom import uid
from pydicom.dataelem import DataElement
from pydicom.encaps import encapsulate

from gateway.dicom import tags
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.describer import Describer, describe
from gateway.dicom.describe.template import SeriesDescriber
from gateway.dicom.models import record
from gateway.errors import Damaged
from tests.support.instances import example, fake_jpeg, item, read, to_bytes

EXAMPLES = [
    "CT_small.dcm",
    "MR_small.dcm",
    "MR_small_implicit.dcm",
    "MR_small_RLE.dcm",
    "JPEG2000.dcm",
    "SC_rgb_jpeg_dcmtk.dcm",
    "rtplan.dcm",
    "rtdose.dcm",
    "liver_1frame.dcm",
]
RULES = [BulkRules(), BulkRules(threshold=4, value_threshold=8, always=frozenset({0x00201041}))]


class Memory:
    def __init__(self, data):
        self.data = data

    async def read(self, offset, length):
        return self.data[offset : offset + length]


async def outcome(describing):
    try:
        description = await describing
    except Damaged as error:
        return str(error)
    return replace(description, metadata=description.metadata and decompress(description.metadata))


def shortcuts(files, rules):
    """Describes the files both ways, and returns how many of them a template described."""

    async def compare():
        for number, data in enumerate(files):
            expected = await outcome(describe(Memory(data), rules))
            assert await outcome(describer.describe(Memory(data), data)) == expected, number

    describer = SeriesDescriber(rules)
    asyncio.run(compare())
    return describer.shortcuts


def matches_of_heads(files, rules, pick):
    """Describes each file from its first bytes, as an index does, and returns how many fitted."""

    async def scanned(data, builder):
        return await (await Describer.start(Memory(data), rules)).run(tags.ALL, builder.add)

    async def matched(match):
        return match.description

    async def compare():
        for data in files:
            match = describer.match(data[: pick.randrange(2 * len(data))], len(data))
            expected = await outcome(scanned(data, builder := record.Builder(bounded=False)))
            if match:
                assert await outcome(matched(match)) == expected
                assert record.from_events(match.events) == builder.close()
            elif not isinstance(expected, str):
                await describer.note_miss(
                    Memory(data), len(data), await describe(Memory(data), rules)
                )

    describer = SeriesDescriber(rules, tags.ALL)
    asyncio.run(compare())
    return describer.shortcuts


def slice_of(model, number, pick):
    """The model as a scanner would write its next slice: some values vary, also in length."""
    ds = deepcopy(model)
    ds.SOPInstanceUID = ds.file_meta.MediaStorageSOPInstanceUID = f"2.25.{7**number % 10**20}"
    ds.InstanceNumber, ds.SliceLocation = number, f"{pick.uniform(-99, 99):.{number % 5}f}"
    ds.ReferencedImageSequence = [
        item(ReferencedSOPInstanceUID=f"2.25.{n}") for n in range(number % 3)
    ]
    ds.private_block(0x0029, "VENDOR", create=True).add_new(
        0x10, "OB", pick.randbytes(pick.choice([2, 900, 3000]))
    )
    if ds.file_meta.TransferSyntaxUID.is_compressed:
        frames = [
            fake_jpeg(n, 2 * pick.randrange(10, 99)) for n in range(ds.get("NumberOfFrames", 1))
        ]
        ds.PixelData = encapsulate(frames, pick.choice([1, 2]), has_bot=pick.random() < 0.5)
    elif "PixelData" in ds:
        ds.PixelData = pick.randbytes(len(ds.PixelData))
    return ds


CHANGES = [
    lambda ds: setattr(ds, "Rows", 3),
    lambda ds: setattr(ds, "NumberOfFrames", 2),
    lambda ds: setattr(ds, "PixelRepresentation", 1 - ds.get("PixelRepresentation", 0)),
    lambda ds: setattr(ds, "SpecificCharacterSet", "ISO_IR 144"),
    lambda ds: setattr(ds, "SeriesInstanceUID", ds.SeriesInstanceUID[:-1] + "0"),
    lambda ds: setattr(ds, "SOPClassUID", uid.RawDataStorage),
    lambda ds: setattr(ds, "AvailableTransferSyntaxUID", uid.RLELossless),
    lambda ds: setattr(ds, "PatientName", "Müller^Jörg"),
    lambda ds: setattr(ds, "ImageComments", "a long comment " * 40),
    lambda ds: setattr(ds, "IconImageSequence", [item(Rows=1, Columns=2, BitsAllocated=8, PixelData=b"ab")]),
    lambda ds: setattr(ds, "ReferencedImageSequence", [item(BitsAllocated=8, PixelData=b"ab")]),
    lambda ds: ds.ReferencedImageSequence.append(item(SpecificCharacterSet="ISO_IR 192", CodeMeaning="é")),
    lambda ds: ds.ReferencedImageSequence.append(ds_with(DataElement(0x00280106, "US", 65535))),
    lambda ds: delattr(ds, "InstanceNumber"),
    lambda ds: delattr(ds, "PatientID"),
    lambda ds: setattr(ds, "PatientID", "another"),
    lambda ds: ds.pop("PixelData", None),
    lambda ds: ds.add_new(0xFFFCFFFC, "OB", bytes(6)),
]  # fmt: skip


def ds_with(element):
    (ds := item()).add(element)
    return ds


def mutated(data, pick):
    """The bytes with one change, most often in the header."""
    data, at = bytearray(data), pick.randrange(min(len(data), pick.choice([400, 2000, 8000])))
    match pick.randrange(6):
        case 0:
            del data[at : at + pick.choice([1, 2, 8])]
        case 1:
            data[at:at] = pick.choice([bytes(8), b"\xfe\xff\xdd\xe0\0\0\0\0", data[at : at + 12]])
        case 2:
            del data[-pick.randrange(1, 20) :]
        case 3:
            data += pick.choice([bytes(2), bytes(8), pick.randbytes(9)])
        case _:
            data[at] = pick.choice([0, 1, 0x20, 0x5C, 0xFF, pick.randrange(256)])
    return bytes(data)


@pytest.mark.parametrize("rules", RULES, ids=["default", "tiny thresholds"])
@pytest.mark.parametrize("name", EXAMPLES)
def test_all_but_the_first_slices_of_a_series_take_the_shortcut(name, rules):
    model, pick = read(example(name)), random.Random(name)

    assert shortcuts([to_bytes(slice_of(model, n, pick)) for n in range(12)], rules) == 10


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_slice_that_differs_in_any_way_is_described_as_by_a_full_scan(name):
    model, pick = read(example(name)), random.Random(name)
    usual = [to_bytes(slice_of(model, n, pick)) for n in range(4)]

    for change in CHANGES:
        changed = [slice_of(model, n, pick) for n in range(3)]
        for ds in changed:
            change(ds)

        assert shortcuts([*usual, *map(to_bytes, changed), *usual], BulkRules()) >= 2


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_mutated_slice_is_described_or_refused_as_by_a_full_scan(name):
    model, pick = read(example(name)), random.Random(name)
    usual = [to_bytes(slice_of(model, n, pick)) for n in range(4)]

    for _ in range(15):
        files = [each for _ in range(15) for each in (mutated(pick.choice(usual), pick), usual[0])]
        odd_model = [mutated(usual[1], pick)] * 3

        assert shortcuts([*usual, *files, *odd_model, *usual], pick.choice(RULES)) > 15


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_first_bytes_of_a_slice_give_its_description_and_attributes_or_nothing(name):
    model, pick = read(example(name)), random.Random(name)
    model.pop(0xFFFCFFFC, None)
    usual = [to_bytes(slice_of(model, n, pick)) for n in range(4)]

    for rules in RULES:
        files = [each for _ in range(60) for each in (mutated(pick.choice(usual), pick), usual[0])]

        assert matches_of_heads([*usual, *files], rules, pick) > 15
