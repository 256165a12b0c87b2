"""DIMSE on asyncio: associations, a pool of them, and a storage SCP for C-MOVE.

    async with pool.lease([ProposedContext(STUDY_ROOT_FIND)], Priority.SEARCH) as association:
        syntax = association.syntax_for(STUDY_ROOT_FIND)
        async with association.find(STUDY_ROOT_FIND, encode(query, syntax)) as matches:
            async for match in matches:
                ...

`pdu`, `commands`, `messages` and `negotiation` turn bytes into values and do no I/O.
`connection` owns the socket, `provider` joins the two, and `operation` follows one request.
"""

from gateway.dimse.association import Association
from gateway.dimse.contexts import (
    PATIENT_ROOT_FIND,
    PATIENT_ROOT_GET,
    PATIENT_ROOT_MOVE,
    STUDY_ROOT_FIND,
    STUDY_ROOT_GET,
    STUDY_ROOT_MOVE,
    VERIFICATION,
    ProposedContext,
)
from gateway.dimse.errors import (
    AssociationLost,
    Busy,
    ContextRefused,
    MoveNotReceived,
    OperationFailed,
    Overloaded,
    ProtocolViolation,
    Rejected,
    StaleAssociation,
    TransferAborted,
    Unreachable,
)
from gateway.dimse.operation import FinalResponse, Operation
from gateway.dimse.peer import Peer
from gateway.dimse.pool import Pool, Priority
from gateway.dimse.progress import Progress
from gateway.dimse.storage_contexts import plan_get
from gateway.dimse.storage_scp import StorageScp
from gateway.dimse.store_handler import Sink, StoreHandler, StoreRequest

__all__ = [
    "PATIENT_ROOT_FIND",
    "PATIENT_ROOT_GET",
    "PATIENT_ROOT_MOVE",
    "STUDY_ROOT_FIND",
    "STUDY_ROOT_GET",
    "STUDY_ROOT_MOVE",
    "VERIFICATION",
    "Association",
    "AssociationLost",
    "Busy",
    "ContextRefused",
    "FinalResponse",
    "MoveNotReceived",
    "Operation",
    "OperationFailed",
    "Overloaded",
    "Peer",
    "Pool",
    "Priority",
    "Progress",
    "ProposedContext",
    "ProtocolViolation",
    "Rejected",
    "Sink",
    "StaleAssociation",
    "StorageScp",
    "StoreHandler",
    "StoreRequest",
    "TransferAborted",
    "Unreachable",
    "plan_get",
]
