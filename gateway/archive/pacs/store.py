"""Stores an instance in the PACS, by C-STORE."""

from gateway.archive.contract import StoreStatus
from gateway.archive.instance import Instance
from gateway.archive.pacs.cache.cache import Cache
from gateway.archive.pacs.client import PacsClient
from gateway.archive.pacs.query.find import FindScu
from gateway.dicom import status, tags
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level
from gateway.dicom.syntaxes import EXPLICIT, IMPLICIT
from gateway.dicom.write.reencode import can_reencode, reencode
from gateway.dimse.association import Association
from gateway.dimse.contexts import ProposedContext
from gateway.dimse.errors import ContextRefused, OperationFailed
from gateway.dimse.pool import Priority
from gateway.io.source import chunks_of

_LONGEST_UID = 64


async def is_held_elsewhere(scu: FindScu, cache: Cache, target: Target) -> bool:
    """Return whether the PACS has the SOP Instance UID in another study, which a store may replace.

    A PACS that searches only hierarchically refuses that question, or finds nothing. So it is also
    asked about each place in which the cache has seen the UID.
    """
    studies, named = set[str](), record.attribute(tags.SOP_INSTANCE, target.instance)

    def note(found: Record) -> bool:
        if record.text_of(found, tags.SOP_INSTANCE) != target.instance:
            return True  # The PACS ignores the key, and would list all that it has.
        studies.add(record.text_of(found, tags.STUDY) or place.study)
        return False

    for place in Target(""), *await cache.places_of(target.instance):
        try:
            if place.study != target.study:
                await scu.find(Level.INSTANCE, place, named, note)
        except (ContextRefused, OperationFailed) as error:
            if isinstance(error, OperationFailed) and error.is_transient:
                raise
            studies.add(place.study)  # It can't deny what the cache has seen.
    return bool(studies - {"", target.study})


async def store(client: PacsClient, instance: Instance) -> StoreStatus:
    """Send an instance in its own syntax or, if it is uncompressed, in one that the PACS takes."""
    layout = instance.layout
    sop_class, uid = layout.sop_class, layout.target.instance
    if not all(0 < len(text) <= _LONGEST_UID for text in (sop_class, uid, layout.syntax)):
        return StoreStatus(
            status.INVALID_SOP_INSTANCE,
            "Its class and instance need UIDs of 64 characters at most.",
        )
    proposed = list(dict.fromkeys([layout.syntax, EXPLICIT, IMPLICIT]))
    # For a compressed instance, the other two only tell a refused syntax from a refused class.
    usable = proposed if can_reencode(layout) else proposed[:1]

    async def send(association: Association) -> StoreStatus:
        accepted = {c.syntax for c in association.accepted if c.sop_class == sop_class}
        if not accepted:
            return StoreStatus(
                status.SOP_CLASS_NOT_SUPPORTED, f"The PACS doesn't take SOP class {sop_class}."
            )
        if not (syntax := next((each for each in usable if each in accepted), None)):
            return StoreStatus(
                status.TRANSFER_SYNTAX_NOT_SUPPORTED,
                f"The PACS doesn't take transfer syntax {layout.syntax}.",
            )
        if syntax == layout.syntax:
            data_set = chunks_of(instance.source, layout.header.data_offset)
        else:
            data_set = reencode(instance.data, layout, implicit=syntax == IMPLICIT)
        outcome = await association.store(sop_class, uid, syntax, data_set)
        said = status.explain(outcome.status, outcome.error_comment) if outcome.status else ""
        return StoreStatus(outcome.status, said)

    contexts = [ProposedContext(sop_class, (syntax,)) for syntax in proposed]
    return await client.run(send, contexts, Priority.TRANSFER)
