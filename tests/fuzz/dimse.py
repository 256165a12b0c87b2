"""The fuzz target for what a PACS sends."""

from gateway.dimse import negotiation
from gateway.dimse.commands import Command, CommandField, encode_command, failed_instances
from gateway.dimse.contexts import ProposedContext
from gateway.dimse.messages import DataSetFragment, MessageReader
from gateway.dimse.pdu import ControlPdu, PduType, encode_data
from gateway.dimse.peer import Peer

PEER = Peer("127.0.0.1", 104, "PACS", "GATEWAY")
CONTEXTS = [ProposedContext("1.2.3"), ProposedContext("1.2.45", scp_role=True)]


def dimse(data):
    middle = len(data) // 2
    for event in MessageReader().feed([data[:middle], data[middle:]]):
        if isinstance(event, DataSetFragment):
            assert all(failed_instances(event.payload, explicit=bool(middle % 2)))
        elif isinstance(event, ControlPdu) and event.pdu_type is PduType.ASSOCIATE_RQ:
            negotiation.accept(event, uncompressed_only=False)
        elif isinstance(event, ControlPdu):
            negotiation.read_response(event, PEER, CONTEXTS)


def seeds():
    request = negotiation.propose(PEER, CONTEXTS)
    answer, _ = negotiation.accept(
        ControlPdu(PduType.ASSOCIATE_RQ, request[6:]), uncompressed_only=False
    )
    store = Command(
        CommandField.C_STORE_RQ,
        True,
        "1.2.3",
        message_id=7,
        priority=0,
        affected_sop_instance_uid="1.2.34",
    )
    failures = b"\x08\x00\x58\x00UI\x08\x001.2\\1.3\0"
    message = encode_data(1, encode_command(store), 64, command=True)
    return [request, answer, message + encode_data(1, failures, 64, command=False)]
