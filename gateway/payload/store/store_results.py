"""The Store Instances Response Module (PS3.18 Annex I)."""

from contextlib import suppress
from typing import NamedTuple

from pydicom.datadict import keyword_dict

from gateway.archive.contract import StoreStatus
from gateway.dicom import tags, values
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.status import CANNOT_UNDERSTAND
from gateway.payload.body.response import Response, ServiceContext
from gateway.payload.encode.text import encode_record
from gateway.payload.negotiation.accept import Accepted

_SEQUENCES = ("ReferencedSOPSequence", "FailedSOPSequence", "OtherFailuresSequence")


class StoreResult(NamedTuple):
    """The result of storing one instance. `target` is None if its UIDs could not be read."""

    target: Target | None
    sop_class: str
    store_status: StoreStatus


def not_understood(cause: str, data_set: Record | None = None) -> StoreResult:
    """Return the result for a part that gave no instance, with the UIDs of its metadata if any."""
    store_status = StoreStatus(CANNOT_UNDERSTAND, cause)
    with suppress(TypeError):
        uids = [record.text_of(data_set or {}, tag) for tag in (tags.SOP_INSTANCE, tags.SOP_CLASS)]
        if all(map(values.is_uid, uids)):
            return StoreResult(Target("", "", uids[0]), uids[1], store_status)
    return StoreResult(None, "", store_status)


def respond(context: ServiceContext, results: list[StoreResult], accepted: Accepted) -> Response:
    """Return the response that reports the results, with status 200, 202 or 409."""
    items: dict[str, list[Record]] = {name: [] for name in _SEQUENCES}
    for result in results:
        sequence = 0 if result.store_status.stored else 1 if result.target else 2
        items[_SEQUENCES[sequence]].append(_item(context, result))
    studies = {r.target.study for r in results if r.target and r.store_status.stored}
    location = context.url(*studies) if len(studies) == 1 else ""
    reply = _attribute("RetrieveURL", *filter(None, [location]))
    for name, listed in items.items():
        reply |= _attribute(name, *listed) if listed else {}
    status = 409 if not studies else 202 if any(r.store_status.status for r in results) else 200
    # The type has no charset, since Python's dicomweb-client compares the whole Content-Type.
    body = encode_record(reply, accepted.media_type)
    return Response(accepted.media_type, [body], location=location, status=status)


def _item(context: ServiceContext, result: StoreResult) -> Record:
    target, sop_class, store_status = result
    item: Record = {}
    if target:
        item |= _attribute("ReferencedSOPClassUID", *filter(values.is_uid, [sop_class]))
        item |= _attribute("ReferencedSOPInstanceUID", target.instance)
    if target and store_status.stored:
        item |= _attribute("RetrieveURL", context.url(*target))
    if store_status.status:
        item |= _attribute(
            "WarningReason" if store_status.stored else "FailureReason", store_status.status
        )
    if store_status.comment:  # Error Comment would be cut at 64 characters.
        item |= _attribute("TextValue", store_status.comment)
    return item


def _attribute(keyword: str, *content: object) -> Record:
    return record.attribute(keyword_dict[keyword], *content)
