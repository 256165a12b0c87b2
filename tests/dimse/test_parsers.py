import struct
from contextlib import nullcontext, suppress
from itertools import pairwise

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from gateway import limits
from gateway.dicom.syntaxes import EXPLICIT, IMPLICIT
from gateway.dimse import negotiation
from gateway.dimse.commands import (
    Command,
    CommandField,
    decode_command,
    encode_command,
    failed_instances,
)
from gateway.dimse.contexts import ProposedContext
from gateway.dimse.errors import ProtocolViolation
from gateway.dimse.messages import DataSetFragment, Message, MessageReader
from gateway.dimse.pdu import ControlPdu, PduType, encode_data
from gateway.dimse.peer import Peer
from tests.support.pacs_wire import unpack

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

STORE = Command(
    CommandField.C_STORE_RQ,
    True,
    "1.2.3",
    message_id=7,
    priority=0,
    affected_sop_instance_uid="1.2.34",
)
FAILED_LIST = b"\x08\x00\x58\x00UN\0\0\x08\0\0\x001.2\\1.3\0"
PEER = Peer("127.0.0.1", 104, "PACS", "GATEWAY")
CONTEXTS = [ProposedContext("1.2.3"), ProposedContext("1.2.45", (IMPLICIT,), scp_role=True)]
REQUEST = negotiation.propose(PEER, CONTEXTS)[6:]
ANSWER = negotiation.accept(ControlPdu(PduType.ASSOCIATE_RQ, REQUEST), uncompressed_only=False)[0][
    6:
]


def message(data, max_length=64):
    command = encode_data(1, encode_command(STORE), max_length, command=True)
    return command + encode_data(1, data, max_length, command=False)


def item(kind, value):
    return struct.pack(">BxH", kind, len(value)) + value


def element(tag, value):
    return struct.pack("<HHI", tag >> 16, tag & 0xFFFF, len(value)) + value


def refusable(data, intact):
    """Allow a refusal only of input that differs from the intact one."""
    return nullcontext() if data == intact else suppress(ProtocolViolation)


@st.composite
def damaged(draw, original):
    data = bytearray(original)
    for _ in range(draw(st.integers(1, 4))):
        data[draw(st.integers(0, len(data) - 1))] = draw(st.integers(0, 255))
    return bytes(data[: draw(st.none() | st.integers(0, len(data)))])


@seeded
@given(st.binary(max_size=300), st.integers(8, 200), st.lists(st.integers(0, 900)))
def test_a_stream_reads_the_same_wherever_it_is_cut(data, max_length, cuts):
    stream = message(data, max_length) + ControlPdu(PduType.RELEASE_RQ).encode()
    reader = MessageReader()

    pieces = [stream[a:b] for a, b in pairwise([0, *sorted(cuts), len(stream)])]
    first, *middle, last = [event for piece in pieces for event in reader.feed([piece])]

    assert (first, last) == (Message(1, STORE), ControlPdu(PduType.RELEASE_RQ))
    assert b"".join(part.payload for part in middle) == data
    assert [part.is_last for part in middle] == [False] * (len(middle) - 1) + [True]


def test_the_fragments_of_one_read_are_joined():
    assert MessageReader().feed([message(bytes(999))])[1:] == [DataSetFragment(bytes(999), True)]


@seeded
@given(damaged(message(bytes(100))) | st.binary())
@example(message(bytes(100)))
def test_a_damaged_stream_is_refused_or_yields_no_more_than_it_held(stream):
    with refusable(stream, message(bytes(100))):
        events = MessageReader().feed([stream])
        assert sum(len(e.payload) for e in events if isinstance(e, DataSetFragment)) <= len(stream)


@pytest.mark.parametrize(
    ("stream", "words"),
    [
        (struct.pack(">BxI", 4, limits.PDU_BYTES + 1), "past the limit"),
        (struct.pack(">BxI", 2, limits.DIMSE_MESSAGE_BYTES + 1), "past the limit"),
        (struct.pack(">BxIIBB", 4, 8, 5, 1, 3), "doesn't fit"),
        (struct.pack(">BxIIBB", 4, 6, 1, 1, 3), "doesn't fit"),
        (encode_data(1, b"ab", 0, command=False), "no command announced"),
        (encode_data(1, encode_command(STORE), 0, command=True) * 2, "in the midst"),
        (b"".join(encode_data(n, b"ab", 0, command=True, last=False) for n in (1, 3)), "two"),
        (encode_data(1, bytes(limits.DIMSE_MESSAGE_BYTES + 2), 0, command=True), "of over"),
        (encode_data(1, b"", 0, command=True), "Command Field"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_breaks_a_rule_or_a_limit_is_refused(stream, words):
    with pytest.raises(ProtocolViolation, match=words):
        MessageReader().feed([stream])


def test_pydicom_reads_our_commands():
    raw = encode_command(STORE)
    command = unpack(raw, IMPLICIT)

    assert command.CommandGroupLength == len(raw) - 12
    assert (command.AffectedSOPClassUID, command.MessageID, command.Priority) == ("1.2.3", 7, 0)


@seeded
@given(damaged(encode_command(STORE)))
@example(encode_command(STORE))
def test_a_damaged_command_is_refused_or_read_as_one_that_we_could_send(data):
    with refusable(data, encode_command(STORE)):
        command = decode_command(data)
        assert decode_command(encode_command(command)).command_field == command.command_field


@pytest.mark.parametrize(
    "oddity",
    [
        element(0x00000000, b"\xff" * 4),
        element(0x00005010, b"odd"),
        element(0x00080100, b"\7\7"),
        element(0x00000900, b""),
        element(0xFFFEE000, b""),
        bytes(8),
    ],
    ids=["wrong group length", "odd length", "other group", "empty", "item", "zeros"],
)
def test_an_odd_element_before_or_after_a_command_is_ignored(oddity):
    assert decode_command(oddity + encode_command(STORE) + oddity) == STORE


@pytest.mark.parametrize(
    ("ending", "part"),
    [
        (bytes(7), "header"),
        (element(0x00000902, b"text")[:-1], "value"),
        (struct.pack("<HHI", 0, 0x0902, 0xFFFFFFFF), "value"),
    ],
)
def test_a_command_that_ends_within_an_element_is_refused(ending, part):
    with pytest.raises(ProtocolViolation, match=f"ends within an element's {part}"):
        decode_command(encode_command(STORE) + ending)


@pytest.mark.parametrize(
    ("data", "explicit", "uids"),
    [
        (FAILED_LIST, True, ("1.2", "1.3")),
        (b"\x08\x00\x52\x00CS\x06\x00STUDY " + FAILED_LIST + b"cut", True, ("1.2", "1.3")),
        (element(0x00080058, b"1.2\\\\1.3"), False, ("1.2", "1.3")),
        (FAILED_LIST[:-1], True, ()),
        (FAILED_LIST[:10], True, ()),
    ],
)
def test_a_list_of_failures_is_read_if_it_is_whole(data, explicit, uids):
    assert failed_instances(data, explicit=explicit) == uids


@seeded
@given(damaged(FAILED_LIST) | st.binary(), st.booleans())
def test_a_damaged_list_of_failures_never_raises(data, explicit):
    assert all(failed_instances(data, explicit=explicit))


@seeded
@given(damaged(ANSWER))
@example(ANSWER)
def test_a_damaged_acceptance_agrees_to_nothing_that_was_not_proposed(body):
    with refusable(body, ANSWER):
        parameters = negotiation.read_response(
            ControlPdu(PduType.ASSOCIATE_AC, body), PEER, CONTEXTS
        )
        assert all(c.syntax in CONTEXTS[c.id // 2].syntaxes for c in parameters.contexts.values())
        if body == ANSWER:
            assert list(parameters.contexts) == [1, 3]


@seeded
@given(damaged(REQUEST))
@example(REQUEST)
def test_a_damaged_request_is_refused_or_answered(body):
    with refusable(body, REQUEST):
        answer, _ = negotiation.accept(
            ControlPdu(PduType.ASSOCIATE_RQ, body), uncompressed_only=False
        )
        assert answer[0] == PduType.ASSOCIATE_AC


def test_a_sloppy_acceptance_is_understood():
    body = b"".join(
        [
            b"\0\1" + bytes(66),
            item(0x21, b"\1\0\0\0" + item(0x40, EXPLICIT.encode() + b"\0")),
            item(0x21, b"\3\0\4\0" + item(0x40, b"\xff\xfe")),
            item(0x77, b"unknown"),
            item(0x50, item(0x51, bytes([0, 0, 64, 0])) + item(0x55, b"\xe9" * 30) + item(9, b"")),
        ]
    )

    parameters = negotiation.read_response(ControlPdu(PduType.ASSOCIATE_AC, body), PEER, CONTEXTS)

    assert [(c.id, c.syntax) for c in parameters.contexts.values()] == [(1, EXPLICIT)]
    assert parameters.max_length == 16384


def test_a_request_with_nul_padded_titles_is_answered():
    body = REQUEST[:4] + b"GATEWAY".ljust(16, b"\0") + bytes(16) + REQUEST[36:]

    _, parameters = negotiation.accept(
        ControlPdu(PduType.ASSOCIATE_RQ, body), uncompressed_only=False
    )

    assert list(parameters.contexts) == [1, 3]


def test_an_item_in_the_wrong_place_accepts_nothing():
    body = b"\0\1" + bytes(66) + item(0x21, b"\1\0\0\0" + item(0x30, EXPLICIT.encode()))

    assert (
        negotiation.read_response(ControlPdu(PduType.ASSOCIATE_AC, body), PEER, CONTEXTS).contexts
        == {}
    )
