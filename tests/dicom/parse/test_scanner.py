"""Encodings that real writers produce, written by hand."""

import struct
import zlib

import pytest
from pydicom import uid
from pydicom.data import get_charset_files

from gateway import limits
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.describer import describe
from gateway.dicom.parse.inflate import Inflated
from gateway.errors import Damaged
from tests.dicom.reading import Dribble, described, model_of
from tests.support import oracle
from tests.support.instances import dataset, example, image, read, to_bytes
from tests.support.oracle import ITEM, ITEM_END, SEQUENCE_END, UNDEFINED, explicit, implicit

HEAD = to_bytes(dataset())
IMPLICIT_HEAD = to_bytes(dataset(uid.ImplicitVRLittleEndian))
CONTENT, CODE, LATER = 0x0040A730, 0x00080100, 0x00700080
INNER, AFTER = explicit(CODE, "SH", b"AB"), explicit(LATER, "CS", b"OK")
PIXELS = explicit(0x7FE00010, "OB", b"abcd")


def sequence(*items, length=None, vr="SQ", tag=CONTENT):
    return explicit(tag, vr, b"".join(items), length)


@pytest.mark.parametrize("sizes", [(1,), (1 << 20,)])
@pytest.mark.parametrize(
    "encoded",
    [
        pytest.param(sequence(implicit(ITEM, implicit(CODE, b"AB"))), id="implicit item"),
        pytest.param(sequence(implicit(ITEM, implicit(CODE, b"AB")), vr="UN"), id="UN"),
        pytest.param(
            sequence(
                implicit(ITEM, implicit(CODE, b"AB")), SEQUENCE_END, vr="UN", length=UNDEFINED
            ),
            id="UN of undefined length",
        ),
        pytest.param(
            sequence(implicit(ITEM, INNER), SEQUENCE_END, vr="UN", length=UNDEFINED),
            id="UN with an explicit item",
        ),
        pytest.param(
            sequence(implicit(ITEM, INNER, UNDEFINED), SEQUENCE_END, length=UNDEFINED),
            id="no item delimiter",
        ),
        pytest.param(sequence(implicit(ITEM, INNER + ITEM_END)), id="delimiter in a defined item"),
        pytest.param(sequence(implicit(ITEM, INNER), ITEM_END), id="delimiter after it"),
        pytest.param(sequence(implicit(ITEM, INNER), SEQUENCE_END), id="in a defined sequence"),
        pytest.param(sequence(implicit(ITEM, INNER)) + SEQUENCE_END, id="after one"),
        pytest.param(
            sequence(implicit(ITEM, explicit(0x00080000, "UL", bytes(4)) + INNER)),
            id="group length",
        ),
    ],
)
def test_an_oddly_written_sequence_is_read_and_later_tags_are_kept(encoded, sizes):
    model = model_of(HEAD + encoded + AFTER, sizes)

    assert model["0040A730"] == {"vr": "SQ", "Value": [{"00080100": {"vr": "SH", "Value": ["AB"]}}]}
    assert model["00700080"]["Value"] == ["OK"]


def test_a_private_un_of_undefined_length_is_a_sequence():
    encoded = sequence(
        implicit(ITEM, implicit(CODE, b"AB"), UNDEFINED), ITEM_END, SEQUENCE_END,
        tag=0x00291001, vr="UN", length=UNDEFINED,
    )  # fmt: skip

    model = model_of(HEAD + encoded + AFTER)

    assert model["00291001"]["Value"][0]["00080100"]["Value"] == ["AB"]
    assert "00700080" in model


def test_an_implicit_length_that_spells_a_vr_is_still_a_length():
    length = struct.unpack("<H", b"DS")[0]
    contour = implicit(0x30060050, b"1\\" * (length // 2 - 1) + b"1 ")

    for head, holder in ((IMPLICIT_HEAD, implicit), (HEAD, lambda t, v: explicit(t, "UN", v))):
        model = model_of(head + holder(0x30060040, implicit(ITEM, contour)))
        assert len(model["30060040"]["Value"][0]["30060050"]["Value"]) == length // 2


@pytest.mark.parametrize(
    ("encoded", "expected"),
    [
        (explicit(0x00280010, "UN", b"\1\0"), {"vr": "US", "Value": [1]}),
        (explicit(0x00280010, "UN", b"\1\0\0"), {"vr": "UN", "InlineBinary": "AQAA"}),
        (explicit(0x00280030, "UN", b"\x80\x01"), {"vr": "UN", "InlineBinary": "gAE="}),
        (explicit(CONTENT, "UN", b"junk"), {"vr": "UN", "InlineBinary": "anVuaw=="}),
        (explicit(0x00290010, "UN", b"ACME"), {"vr": "LO", "Value": ["ACME"]}),
        (explicit(0x00289001, "UL", b"\1\0"), {"vr": "UN", "InlineBinary": "AQA="}),
        (explicit(0x00291001, "ZZ", b"ab"), {"vr": "UN", "InlineBinary": "YWI="}),
        (explicit(0x00280030, "DS", b".03\\+1\\030\\5.e-002\\-.5 "), {"vr": "DS", "Value": [0.03, 1, 30, 0.05, -0.5]}),
        (explicit(0x00280030, "DS", b"1@\\5,0\\1e999\\\\ 2"), {"vr": "DS", "Value": ["1@", "5,0", "1e999", None, 2]}),
        (explicit(0x00280030, "DS", b"  "), {"vr": "DS"}),
        (explicit(0x00280008, "IS", b"2\0"), {"vr": "IS", "Value": [2]}),
        (explicit(0x00700022, "FL", struct.pack("<3f", float("-inf"), float("nan"), float("inf"))), {"vr": "FL", "Value": ["-Infinity", "NaN", "Infinity"]}),
        (explicit(0x0040A123, "PN", b"A^B==C\\\\D"), {"vr": "PN", "Value": [{"Alphabetic": "A^B", "Phonetic": "C"}, None, {"Alphabetic": "D"}]}),
        (explicit(0x00400254, "LO", b"caf\xe9"), {"vr": "LO", "Value": ["café"]}),
        (explicit(0x00400254, "LO", b"odd"), {"vr": "LO", "Value": ["odd"]}),
        (explicit(0x00283002, "SS", struct.pack("<3h", -32768, -5, 16)), {"vr": "SS", "Value": [32768, -5, 16]}),
        (explicit(0x00420011, "OB", b""), {"vr": "OB"}),
        (explicit(0x7FE00010, "OW", b""), {"vr": "OW"}),
        (sequence(), {"vr": "SQ"}),
        (sequence(implicit(ITEM, b"")), {"vr": "SQ", "Value": [{}]}),
    ],
)  # fmt: skip
def test_a_value_becomes_strict_json(encoded, expected):
    assert list(model_of(HEAD + encoded).values())[-1] == expected


def test_a_backslash_byte_inside_a_character_splits_nothing():
    ds = dataset(SpecificCharacterSet="\\ISO 2022 IR 87", StudyDescription="倍")

    assert b"G\\" in to_bytes(ds)
    assert model_of(to_bytes(ds))["00081030"]["Value"] == ["倍"]


@pytest.mark.parametrize(
    ("declared", "value", "text"),
    [
        (b"ISO-IR 100", b"\xe9 ", "é"),
        (b"iso_ir 144", b"\xb6 ", "Ж"),
        (b"UTF-8 ", "é".encode(), "é"),
        (b"ISO_IR 203", b"\xa4 ", "€"),
        (b"NONSENSE", b"\xe9 ", "é"),
    ],
)
def test_character_sets_are_known_however_they_are_spelt(declared, value, text):
    inner = explicit(0x00080005, "CS", declared) + explicit(CODE, "SH", value)

    [item] = model_of(HEAD + sequence(implicit(ITEM, inner)))["0040A730"]["Value"]

    assert item["00080100"]["Value"] == [text]


@pytest.mark.parametrize(
    ("declared", "vr", "value", "texts"),
    [
        ("\\ISO 2022 IR 58", "PN", b"Zhang=\x1b$)A\xd5\xc5^\x1b$)A\xd0\xa1", ["Zhang=张^小"]),
        ("\\ISO 2022 IR 149", "PN", b"\xc8\xab^\xb1\xe6", ["홍^길"]),
        ("\\ISO 2022 IR 149", "LT", b"\x1b$)C\xc8\xab\r\n\xb1\xe6", ["홍\r\n길"]),
        ("ISO 2022 IR 100\\ISO 2022 IR 144", "PN", b"\x1b-L\xb6^\xe9", ["Ж^é"]),
        ("ISO 2022 IR 100\\ISO 2022 IR 144", "LO", b"\x1b-L\xb6^\xb6\\\xe9", ["Ж^Ж", "é"]),
        ("ISO 2022 IR 100\\ISO 2022 IR 144", "LT", b"\x1b-L\xb6\\\xb6\n\xe9", ["Ж\\Ж\né"]),
        ("ISO 2022 IR 100\\ISO 2022 IR 203", "LO", b"\xa4\x1b-b\xa4", ["¤€"]),
        ("ISO 2022 IR 13\\ISO 2022 IR 87", "LO", b"\x1b$B;3\x1b(B\xd4\xcf", ["山ﾔﾏ"]),
        ("ISO 2022 IR 87", "LO", b"\x1b$B;3 ED ", ["山 田"]),
        ("\\ISO 2022 IR 87\\ISO 2022 IR 159", "LO", b"\x1b$B?9\x1b$(Dl?\x1b(B", ["森鷗"]),
        ("", "PN", b"A=\x1b$B;3\x1b(B", ["A=山"]),
        ("GBK", "LO", b"\x81\\\\A", ["乗", "A"]),
        ("ISO_IR 100", "LT", b"\x1b[0m\xe9", ["\x1b[0mé"]),
    ],
)
def test_escape_sequences_are_followed_as_writers_use_them(declared, vr, value, texts):
    inner = explicit(0x00080005, "CS", declared.encode()) + explicit(CODE, vr, value)

    [item] = model_of(HEAD + sequence(implicit(ITEM, inner)))["0040A730"]["Value"]

    found = item["00080100"]["Value"]
    assert ["=".join(text.values()) if vr == "PN" else text for text in found] == texts


@pytest.mark.parametrize(
    "path", [p for p in sorted(get_charset_files("chr*.dcm")) if "SQ" not in p]
)
def test_pydicoms_character_set_examples_read_the_same(path):
    with open(path, "rb") as file:
        data = file.read()

    got, wanted = oracle.from_model(model_of(data), lambda _: b"?"), oracle.plain(read(data))

    assert got[0x00100010] == wanted[0x00100010]


def test_an_attribute_before_pixel_representation_takes_its_sign():
    signed = implicit(0x00280071, struct.pack("<h", -3)) + implicit(0x00280103, b"\1\0")

    assert model_of(IMPLICIT_HEAD + signed)["00280071"] == {"vr": "SS", "Value": [-3]}


def test_tags_out_of_order_are_sorted_and_the_last_of_a_repeated_one_counts():
    inner = explicit(0x00080104, "LO", b"ZZ") + INNER
    data = HEAD + AFTER + sequence(implicit(ITEM, inner)) + explicit(LATER, "CS", b"NO")

    model = model_of(data)

    assert list(model) == sorted(model)
    assert list(model["0040A730"]["Value"][0]) == ["00080100", "00080104"]
    assert model["00700080"]["Value"] == ["NO"]


@pytest.mark.parametrize("trailer", [bytes(3), bytes(100_000), b"\r\n", SEQUENCE_END])
def test_what_trails_the_pixels_is_ignored(trailer):
    assert model_of(HEAD + PIXELS + trailer) == model_of(HEAD + PIXELS)


@pytest.mark.parametrize("sizes", [(1,), (1 << 20,)])
def test_a_tag_of_file_meta_inside_an_item_is_kept(sizes):
    model = model_of(HEAD + sequence(implicit(ITEM, explicit(0x00020010, "UI", b"1.2\0"))), sizes)

    assert model["0040A730"]["Value"] == [{"00020010": {"vr": "UI", "Value": ["1.2"]}}]


def test_a_stored_command_group_does_not_hide_an_explicit_data_set():
    start = described(HEAD).layout.header.data_offset
    data = HEAD[:start] + implicit(0x00000100, b"\1\0") + HEAD[start:]

    assert model_of(data) == {"00000100": {"vr": "US", "Value": [1]}} | model_of(HEAD)


@pytest.mark.parametrize(
    ("name", "syntax"),
    [
        ("ExplVR_BigEndNoMeta.dcm", uid.ExplicitVRBigEndian),
        ("ExplVR_LitEndNoMeta.dcm", uid.ExplicitVRLittleEndian),
        ("rtstruct.dcm", uid.ImplicitVRLittleEndian),
        ("image_dfl.dcm", uid.DeflatedExplicitVRLittleEndian),
        ("SC_rgb_jpeg.dcm", uid.JPEGBaseline8Bit),
    ],
)
def test_the_syntax_is_found_with_or_without_file_meta(name, syntax):
    assert described(example(name)).layout.syntax == syntax


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "not a DICOM file"),
        (b"Hello, this is a text file.\n" * 9, "not a DICOM file"),
        (bytes(10_000), "not a DICOM file"),
        (HEAD[:150], "cut short"),
        (HEAD + PIXELS[:-1], "cut short"),
        (HEAD + PIXELS[:10], "cut short"),
        (HEAD + sequence(implicit(ITEM, INNER), length=UNDEFINED), "cut short"),
        (HEAD + sequence(implicit(ITEM, INNER, 9), b"\0") + AFTER, "runs past"),
        (HEAD + sequence(INNER) + AFTER, "out of place"),
        (HEAD + implicit(ITEM, b"") + AFTER, "out of place"),
        (HEAD + bytes(100_000), "only zeros"),
        (HEAD + sequence(implicit(ITEM, INNER + bytes(100_000))), "only zeros"),
        (IMPLICIT_HEAD + implicit(0x7FE00010, b"ab") + implicit(0x7FE10010, b"ACME") + implicit(0x7FE11001, b"ab", 1 << 30), "cut short"),
        (example("image_dfl.dcm")[:-200], "cut short"),
        (example("DICOMDIR"), "DICOMDIR"),
        (to_bytes(dataset(SeriesInstanceUID=None)), "no Series Instance UID"),
        (to_bytes(dataset(StudyInstanceUID="1/../2")), "invalid Study Instance UID"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
def test_what_cannot_be_read_is_refused_with_its_reason(data, reason):
    with pytest.raises(Damaged, match=reason):
        described(data)


async def test_skipped_values_are_never_read():
    reader = Dribble(to_bytes(image(bytes(1 << 24), ICCProfile=bytes(1 << 22))))

    description = await describe(reader, BulkRules())

    assert description.layout.pixels[""].native.length == 1 << 24
    assert description.find("00282000").length == 1 << 22
    assert 0 < reader.total < 100_000


def nested(depth):
    opening = sequence(implicit(ITEM, b"", UNDEFINED), length=UNDEFINED)
    return HEAD + opening * depth + (ITEM_END + SEQUENCE_END) * depth


def test_nesting_is_read_up_to_its_limit():
    assert described(nested(limits.NESTING)).metadata
    with pytest.raises(Damaged, match=f"limit of {limits.NESTING}"):
        described(nested(100_000))


def test_a_data_set_out_of_order_is_refused_if_it_is_too_large_to_sort(monkeypatch):
    monkeypatch.setattr(limits, "UNORDERED_BYTES", 1000)

    with pytest.raises(Damaged, match="or 1000 bytes"):
        described(HEAD + AFTER + sequence(implicit(ITEM, INNER) * 100))


@pytest.mark.parametrize(
    ("limit", "data"),
    [
        ("ELEMENTS", HEAD + sequence(implicit(ITEM, b"") * 1000)),
        ("ELEMENTS", HEAD + explicit(0x00290000, "UL", bytes(4)) * 2000),
        ("PIXEL_VALUES", HEAD + sequence(implicit(ITEM, PIXELS) * 2000)),
        ("HEADER_BYTES", HEAD + sequence(implicit(ITEM, INNER) * 1000)),
        ("INLINE_VALUE_BYTES", HEAD + explicit(0x00400254, "LO", b"a" * 2000)),
        ("UNORDERED_ELEMENTS", HEAD + AFTER + sequence(implicit(ITEM, b"") * 1000)),
        ("FRAGMENTS", HEAD + sequence(implicit(ITEM, b"ab") * 2000, SEQUENCE_END, tag=0x7FE00010, vr="OB", length=UNDEFINED)),
        ("INFLATED_BYTES", to_bytes(image(bytes(9999), syntax=uid.DeflatedExplicitVRLittleEndian))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
def test_a_file_past_a_limit_is_refused_by_name(monkeypatch, limit, data):
    assert described(data)
    monkeypatch.setattr(limits, limit, 1000)

    with pytest.raises(Damaged, match="limit of 1000"):
        described(data)


async def test_a_deflated_stream_is_read_at_any_offset_without_starting_again():
    plain = b"".join(number.to_bytes(4, "little") * 64 for number in range(200_000))
    source = Dribble(b"xx" + zlib.compress(plain, 1, wbits=-15))
    inflated = Inflated(source, 2)
    assert await inflated.read(len(plain), 1) == b""
    whole = source.total

    for offset in (len(plain) - 5, 0, 30_000_001, 12_345):
        assert await inflated.read(offset, 5) == plain[offset : offset + 5]

    assert source.total - whole < whole / 4
