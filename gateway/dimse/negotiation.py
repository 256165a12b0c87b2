"""The A-ASSOCIATE exchange, for either side (PS3.8 9.3.2 to 9.3.4)."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from pynetdicom import pdu_items as items
from pynetdicom.pdu import A_ASSOCIATE_AC, A_ASSOCIATE_RQ

from gateway.dicom.parse.part10 import IMPLEMENTATION_UID
from gateway.dicom.syntaxes import IMPLICIT
from gateway.dimse.contexts import MAX_CONTEXTS, PresentationContext, ProposedContext, rank_syntaxes
from gateway.dimse.errors import Busy, ProtocolViolation, Rejected
from gateway.dimse.pdu import MAX_LENGTH, PDU_HEADER, PDV_HEADER, ControlPdu, PduType
from gateway.dimse.peer import Peer
from gateway.errors import GatewayError, SetupError

IMPLEMENTATION_VERSION = "DICOMWEB_GATEWAY"
_APPLICATION_CONTEXT = "1.2.840.10008.3.1.1.1"

_ITEM_HEADER = struct.Struct(">BxH")
_FIXED_FIELDS = 68
_TITLES = slice(4, 36)
# We check no AE title that a peer sends, and pynetdicom fails on blank or NUL-padded ones.
_ANY_TITLES = b"ANY".ljust(16) * 2
_CONTEXT_RQ, _CONTEXT_AC, _USER_INFORMATION, _MAX_LENGTH = 0x20, 0x21, 0x50, 0x51
_ABSTRACT_SYNTAX, _TRANSFER_SYNTAX = 0x30, 0x40
_CHILDREN = {
    None: (_CONTEXT_RQ, _CONTEXT_AC, _USER_INFORMATION),
    _CONTEXT_RQ: (_ABSTRACT_SYNTAX, _TRANSFER_SYNTAX),
    _CONTEXT_AC: (_TRANSFER_SYNTAX,),
    _USER_INFORMATION: (_MAX_LENGTH,),
}
_ACCEPTANCE, _SYNTAXES_NOT_SUPPORTED = 0, 4
_NAME, _NAME_AND_PASSCODE = 1, 2

_TRANSIENT, _PRESENTATION_SOURCE = 2, 3
_CALLING, _CALLED = (1, 3), (1, 7)
_REASONS = {
    (1, 2): "it doesn't support the DICOM application context. Check the port.",
    _CALLING: "it doesn't know our AE title. Register {calling} and this host in the PACS, "
    "or correct calling_ae_title.",
    _CALLED: "{called} is not its AE title. Correct ae_title.",
    (2, 2): "it doesn't support version 1 of the protocol. Check the port.",
    (3, 1): "it is congested. Try again soon.",
    (3, 2): "it has too many associations. Try again soon, or lower max_associations.",
}
_NO_REASON = (
    "it gave no reason. Check that its AE title is {called}, and that it allows {calling} "
    "from this host. If it wants a user identity, check user_name and password_file."
)

_Pdu = TypeVar("_Pdu", A_ASSOCIATE_RQ, A_ASSOCIATE_AC)
_Item = TypeVar("_Item", bound=items.PDUItem)


@dataclass(frozen=True, slots=True)
class AssociationParameters:
    """The result of association negotiation. `contexts` has the accepted ones, by their ID."""

    contexts: dict[int, PresentationContext]
    max_length: int
    """The peer's Maximum Length for P-DATA-TF, or 0 for no limit."""
    declined_lossy: bool = False
    """Whether we chose a lossless syntax where the peer also offered a lossy one."""


def propose(peer: Peer, contexts: Sequence[ProposedContext]) -> bytes:
    """Encode an A-ASSOCIATE-RQ."""
    if not 0 < len(contexts) <= MAX_CONTEXTS:
        raise ValueError(f"An association takes 1 to {MAX_CONTEXTS} contexts")
    pdu = A_ASSOCIATE_RQ()
    try:
        pdu.called_ae_title = peer.called_ae_title
        pdu.calling_ae_title = peer.calling_ae_title
    except ValueError:
        raise SetupError("An AE title takes 1 to 16 ASCII characters, and no backslash.") from None
    try:
        proposals = [_proposal(context_id, context) for context_id, context in _numbered(contexts)]
    except ValueError:
        raise Rejected("A SOP class or transfer syntax to propose is not a valid UID.") from None
    roles = [
        _item(items.SCP_SCU_RoleSelectionSubItem, sop_class_uid=sop_class, scu_role=0, scp_role=1)
        for sop_class in dict.fromkeys(c.sop_class for c in contexts if c.scp_role)
    ]
    pdu.variable_items = _variable_items(proposals, roles, _user_identity(peer))
    return pdu.encode()


def read_response(
    response: ControlPdu, peer: Peer, contexts: Sequence[ProposedContext]
) -> AssociationParameters:
    """Parse the A-ASSOCIATE-AC that answers `propose`, or raise for an A-ASSOCIATE-RJ."""
    if response.pdu_type is PduType.ASSOCIATE_RJ:
        raise _rejection(response.body, peer)
    if response.pdu_type is not PduType.ASSOCIATE_AC:
        raise ProtocolViolation("neither an acceptance nor a rejection")
    pdu = _decode(A_ASSOCIATE_AC(), response)
    proposed = dict(_numbered(contexts))
    accepted = {}
    for item in pdu.presentation_context:
        context_id, syntax = item.context_id or 0, str(item.transfer_syntax)
        context = proposed.get(context_id)
        if context and syntax in context.syntaxes:
            accepted[context_id] = PresentationContext(context_id, context.sop_class, syntax)
    return AssociationParameters(dict(sorted(accepted.items())), _max_length(pdu))


def accept(
    request: ControlPdu, *, uncompressed_only: bool, lossy: bool = False
) -> tuple[bytes, AssociationParameters]:
    """Return the A-ASSOCIATE-AC for a request, whatever its AE titles and SOP classes.

    Where a context offers both a lossy and a lossless syntax, `lossy` says which to accept.
    """
    if request.pdu_type is not PduType.ASSOCIATE_RQ:
        raise ProtocolViolation("something other than an association request")
    proposal = _decode(A_ASSOCIATE_RQ(), request)
    accepted, results, declined = {}, [], False
    for item in proposal.presentation_context[:MAX_CONTEXTS]:
        context_id = item.context_id or 0
        offered = [str(uid) for uid in item.transfer_syntax if uid]
        syntax, displaced = rank_syntaxes(offered, uncompressed_only=uncompressed_only)
        declined |= bool(displaced) and not lossy
        if by_choice := bool(displaced) and lossy:
            syntax = displaced
        if syntax:
            accepted[context_id] = PresentationContext(
                context_id, str(item.abstract_syntax), syntax, by_choice
            )
        results.append(
            _item(
                items.PresentationContextItemAC,
                presentation_context_id=context_id,
                result_reason=_ACCEPTANCE if syntax else _SYNTAXES_NOT_SUPPORTED,
                # The sub-item must be there even when it means nothing (PS3.8 9.3.3.2).
                transfer_syntax_sub_item=[_syntax_item(syntax or IMPLICIT)],
            )
        )
    pdu = A_ASSOCIATE_AC()
    pdu.variable_items = _variable_items(results, roles=[], identity=[])
    # The titles go back as they came (PS3.8 9.3.3).
    body = _with_titles(pdu.encode()[PDU_HEADER.size :], request.body[_TITLES])
    parameters = AssociationParameters(accepted, _max_length(proposal), declined)
    return ControlPdu(PduType.ASSOCIATE_AC, body).encode(), parameters


def _with_titles(body: bytes, titles: bytes) -> bytes:
    return body[: _TITLES.start] + titles.ljust(len(_ANY_TITLES)) + body[_TITLES.stop :]


def _numbered(contexts: Sequence[ProposedContext]) -> Iterator[tuple[int, ProposedContext]]:
    return ((2 * index + 1, context) for index, context in enumerate(contexts))


def _item(item_type: type[_Item], **fields: object) -> _Item:
    item = item_type()
    for name, value in fields.items():
        setattr(item, name, value)
    return item


def _syntax_item(syntax: str) -> items.TransferSyntaxSubItem:
    return _item(items.TransferSyntaxSubItem, transfer_syntax_name=syntax)


def _proposal(context_id: int, context: ProposedContext) -> items.PresentationContextItemRQ:
    return _item(
        items.PresentationContextItemRQ,
        presentation_context_id=context_id,
        abstract_transfer_syntax_sub_items=[
            _item(items.AbstractSyntaxSubItem, abstract_syntax_name=context.sop_class),
            *map(_syntax_item, context.syntaxes),
        ],
    )


def _user_identity(peer: Peer) -> list[items.PDUItem]:
    """Return the sub-item that names our user, if there is one (PS3.7 D.3.3.7)."""
    if not peer.user_name:
        return []
    identity = _item(
        items.UserIdentitySubItemRQ,
        user_identity_type=_NAME_AND_PASSCODE if peer.password else _NAME,
        positive_response_requested=0,
        primary_field=peer.user_name.encode(),
        secondary_field=peer.password,
    )
    return [identity]


def _variable_items(
    contexts: Sequence[items.PDUItem],
    roles: Sequence[items.PDUItem],
    identity: Sequence[items.PDUItem],
) -> list[Any]:
    user_data = [
        _item(items.MaximumLengthSubItem, maximum_length_received=MAX_LENGTH),
        _item(items.ImplementationClassUIDSubItem, implementation_class_uid=IMPLEMENTATION_UID),
        *roles,
        _item(
            items.ImplementationVersionNameSubItem,
            implementation_version_name=IMPLEMENTATION_VERSION,
        ),
        *identity,
    ]
    return [
        _item(items.ApplicationContextItem, application_context_name=_APPLICATION_CONTEXT),
        *contexts,
        _item(items.UserInformationItem, user_data=user_data),
    ]


def _decode(pdu: _Pdu, control: ControlPdu) -> _Pdu:
    body = control.body[:_FIXED_FIELDS] + _needed_items(control.body[_FIXED_FIELDS:])
    try:
        pdu.decode(ControlPdu(control.pdu_type, _with_titles(body, _ANY_TITLES)).encode())
    except Exception:  # pynetdicom has no error of its own for bad input.
        raise ProtocolViolation("an A-ASSOCIATE PDU that can't be read") from None
    return pdu


def _needed_items(data: bytes, parent: int | None = None) -> bytes:
    """Drop the items that we don't read: pynetdicom fails on unknown, sloppy or misplaced ones."""
    kept = bytearray()
    position = 0
    while position + _ITEM_HEADER.size <= len(data):
        item_type, length = _ITEM_HEADER.unpack_from(data, position)
        position += _ITEM_HEADER.size + length
        value = data[position - length : position]
        if item_type not in _CHILDREN[parent] or (item_type == _CONTEXT_AC and value[2:3] != b"\0"):
            continue
        if item_type in _CHILDREN:
            fixed = 0 if item_type == _USER_INFORMATION else 4
            value = value[:fixed] + _needed_items(value[fixed:], item_type)
        kept += _ITEM_HEADER.pack(item_type, len(value)) + value
    return bytes(kept)


def _max_length(pdu: A_ASSOCIATE_RQ | A_ASSOCIATE_AC) -> int:
    length = (pdu.user_information.maximum_length if pdu.user_information else None) or 0
    if 0 < length < PDV_HEADER.size + 2:
        raise ProtocolViolation(f"a maximum PDU length of {length}, in which nothing fits")
    return length


def _rejection(body: bytes, peer: Peer) -> GatewayError:
    _, result, source, reason = body[:4].ljust(4, b"\0")
    why = _REASONS.get((source, reason), _NO_REASON)
    message = f"The PACS {peer} rejected the association: " + why.format(
        called=peer.called_ae_title, calling=peer.calling_ae_title
    )
    # Archives mislabel rejections both ways, so a specific reason overrides the result.
    transient = result == _TRANSIENT or source == _PRESENTATION_SOURCE
    if transient and (source, reason) not in (_CALLING, _CALLED):
        return Busy(message)
    return Rejected(message)
