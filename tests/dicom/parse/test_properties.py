"""For generated data sets in each encoding, fed in any chunking, we read what pydicom reads."""

import asyncio
import json
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import Dataset, uid

from gateway.archive.contract import Listing
from gateway.archive.instance import Instance
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.describer import describe
from gateway.errors import Damaged
from gateway.payload.body.response import ServiceContext
from gateway.payload.body.stream import collect
from gateway.payload.encode import dicom_file
from gateway.payload.encode.values import find, plain_bytes
from gateway.payload.negotiation import offers
from gateway.payload.negotiation.accept import negotiate
from gateway.payload.negotiation.transfer_syntax import select_syntax
from gateway.payload.resources import metadata
from tests.dicom.reading import Dribble, described
from tests.support import oracle
from tests.support.gateway import DICOM
from tests.support.instances import dataset, read, to_bytes

SYNTAXES = [
    uid.ImplicitVRLittleEndian,
    uid.ExplicitVRLittleEndian,
    uid.ExplicitVRBigEndian,
    uid.DeflatedExplicitVRLittleEndian,
]
ALPHABETS = {
    "ISO_IR 100": 'aZ9 &<"éß',
    "ISO_IR 144": "aZ9 Жя",
    "ISO_IR 192": "aZ9 é倍Ж😀",
    "GB18030": "aZ9 王乗",
    "\\ISO 2022 IR 87": "aZ9 倍山や",
    "\\ISO 2022 IR 149": "aZ9 홍길",
}


def binary(word):
    sizes = st.one_of(st.integers(0, 8), st.integers(100, 700))
    return st.builds(
        lambda n, seed: (seed * n * word)[: n * word], sizes, st.binary(min_size=3, max_size=7)
    )


def many(values):
    return st.lists(values, max_size=4)


def attributes(alphabet):
    word = st.text(alphabet, min_size=1, max_size=8).map(str.strip).filter(bool)
    decimal = st.sampled_from(
        ["0", "-1.5", ".03", "+1", "030", "5.e-002", "1E3", "123456789.012345"]
    )
    return {
        "ImageType": many(st.sampled_from(["ORIGINAL", "A_B", "X Y"])),
        "StudyDate": st.sampled_from(["", "20240131"]),
        "RetrieveURL": st.sampled_from(["", "http://a/b?c=d&e"]),
        "StudyDescription": word,
        "OtherPatientNames": many(st.builds("{}^{}".format, word, word)),
        "SoftwareVersions": many(word),
        # pydicom misreads the Korean that it writes after a line break, so that line is ASCII.
        "ImageComments": st.builds("{}\\\r\nend".format, word),
        "TextValue": st.builds(lambda text, n: text * n, word, st.sampled_from([1, 300])),
        "ContourData": st.builds(lambda v, n: v * n, many(decimal), st.sampled_from([1, 100])),
        "ReferencedFrameNumber": many(st.integers(-(2**31), 2**31 - 1)),
        "FrameIncrementPointer": many(st.integers(0, 2**32 - 1)),
        "AcquisitionMatrix": many(st.integers(0, 0xFFFF)),
        "SelectorSSValue": many(st.integers(-0x8000, 0x7FFF)),
        "DimensionIndexValues": many(st.integers(0, 2**32 - 1)),
        "SelectorSLValue": many(st.integers(-(2**31), 2**31 - 1)),
        "SelectorUVValue": many(st.integers(0, 2**64 - 1)),
        "SelectorSVValue": many(st.integers(-(2**63), 2**63 - 1)),
        "GraphicData": many(st.floats(width=32)),
        "SelectorFDValue": many(st.floats()),
        "ICCProfile": binary(2),
        "SelectorOWValue": binary(2),
        "PointCoordinatesData": binary(4),
        "SelectorOLValue": binary(4),
        "SelectorODValue": binary(8),
        "SelectorOVValue": binary(8),
    }


@st.composite
def filled(draw, ds, alphabet, depth):
    accepted = attributes(alphabet)
    for keyword in draw(st.lists(st.sampled_from(sorted(accepted)), max_size=6, unique=True)):
        setattr(ds, keyword, draw(accepted[keyword]))
    if draw(st.booleans()):
        ds.private_block(0x0071, "ACME", create=True).add_new(1, "UN", draw(binary(2)))
    for keyword in ("ReferencedImageSequence", "ContentSequence") if depth else ():
        if draw(st.booleans()):
            items = [
                draw(filled(Dataset(), alphabet, depth - 1)) for _ in range(draw(st.integers(0, 2)))
            ]
            for item in items:
                item.is_undefined_length_sequence_item = draw(st.booleans())
            setattr(ds, keyword, items)
            ds[keyword].is_undefined_length = draw(st.booleans())
    return ds


@st.composite
def instances(draw):
    charset = draw(st.sampled_from(sorted(ALPHABETS)))
    ds = dataset(
        draw(st.sampled_from(SYNTAXES)), SOPInstanceUID="1.2", SpecificCharacterSet=charset
    )
    if draw(st.booleans()):
        ds.add_new("PixelData", "OW", draw(binary(2)))
    return to_bytes(draw(filled(ds, ALPHABETS[charset], 2)))


chunkings = st.lists(st.sampled_from([1, 2, 3, 7, 11, 64, 1000, 1 << 20]), min_size=1, max_size=4)
thresholds = st.builds(BulkRules, st.sampled_from([0, 300, 1024]), st.sampled_from([4, 300, 65536]))


async def opened(data, sizes, rules):
    source = Dribble(data, sizes)
    source.size = len(data)
    description = await describe(source, rules)
    return Instance(source, "v", description.layout, description)


@pytest.mark.slow
@settings(max_examples=250)
@given(instances(), chunkings, thresholds, st.sampled_from(["json", "xml"]))
def test_metadata_plus_bulk_data_is_pydicoms_reading(data, sizes, rules, kind):
    async def reading():
        instance = await opened(data, sizes, rules)
        accepted = negotiate(offers.INSTANCE_METADATA, f"application/dicom+{kind}")
        answer = await metadata.respond(
            ServiceContext("", rules, False, ""), Listing.of(instance), accepted
        )
        text = await collect(answer.content)
        model = json.loads(text)[0] if kind == "json" else oracle.xml_to_model(text)
        bulk = {}
        for uri in oracle.references(model):
            value = await find(instance, uri.partition("/bulkdata/v/")[2])
            bulk[uri] = await collect([plain_bytes(instance, value)])
        return oracle.from_model(model, bulk.get)

    assert asyncio.run(reading()) == oracle.plain(read(data))


@pytest.mark.slow
@settings(max_examples=120)
@given(instances(), chunkings, st.sampled_from(["", "utf-8"]))
def test_an_instance_written_anew_is_the_same_data_set(data, sizes, charset):
    async def rewritten():
        instance = await opened(data, sizes, BulkRules())
        plan = select_syntax(instance.layout, negotiate(offers.INSTANCE, DICOM, charset))
        return await collect(await dicom_file.file_of(instance, plan))

    got = read(asyncio.run(rewritten()))

    assert got.file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
    declared = {0x00080005: ["ISO_IR 192"]} if charset else {}
    assert oracle.plain(got) == oracle.plain(read(data)) | declared


@pytest.mark.slow
@settings(max_examples=100)
@given(instances(), st.data())
def test_a_cut_file_is_refused_or_has_only_whole_attributes(data, draw):
    cut = data[: draw.draw(st.integers(0, len(data) - 1))]
    whole = oracle.plain(read(data))

    assert described(data).layout.target.instance == "1.2"
    with suppress(Damaged):
        described(cut)
        assert oracle.plain(read(cut)).items() <= whole.items()


def test_a_file_is_refused_unless_it_is_cut_between_two_attributes():
    head = to_bytes(dataset())
    data, accepted = head + oracle.explicit(0x00324000, "LT", b"comments"), []

    for length in range(len(head), len(data) + 1):
        with suppress(Damaged):
            described(data[:length])
            accepted.append(length)

    assert accepted == [len(head), len(data)]
