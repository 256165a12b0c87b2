"""Presentation contexts, and which transfer syntax to take from a sender."""

from collections.abc import Sequence
from dataclasses import dataclass

from gateway.dicom.syntaxes import BIG_ENDIAN, EXPLICIT, IMPLICIT, Codec, lookup

VERIFICATION = "1.2.840.10008.1.1"
_QUERY_RETRIEVE = "1.2.840.10008.5.1.4.1.2"
PATIENT_ROOT_FIND = f"{_QUERY_RETRIEVE}.1.1"
PATIENT_ROOT_MOVE = f"{_QUERY_RETRIEVE}.1.2"
PATIENT_ROOT_GET = f"{_QUERY_RETRIEVE}.1.3"
STUDY_ROOT_FIND = f"{_QUERY_RETRIEVE}.2.1"
STUDY_ROOT_MOVE = f"{_QUERY_RETRIEVE}.2.2"
STUDY_ROOT_GET = f"{_QUERY_RETRIEVE}.2.3"
# Each service under both roots, with the one that we prefer first.
FINDS = STUDY_ROOT_FIND, PATIENT_ROOT_FIND
MOVES = STUDY_ROOT_MOVE, PATIENT_ROOT_MOVE
GETS = STUDY_ROOT_GET, PATIENT_ROOT_GET

MAX_CONTEXTS = 128
"""Their IDs are the odd numbers that fit a byte (PS3.8 9.3.2.2)."""

UNCOMPRESSED = (EXPLICIT, IMPLICIT, BIG_ENDIAN)


@dataclass(frozen=True, slots=True)
class ProposedContext:
    """A presentation context to propose. The default syntaxes suit every service but C-STORE."""

    sop_class: str
    syntaxes: tuple[str, ...] = (EXPLICIT, IMPLICIT)
    scp_role: bool = False
    """Whether we ask to be this class's SCP, as C-GET needs (PS3.7 D.3.3.4)."""


@dataclass(frozen=True, slots=True)
class PresentationContext:
    """A presentation context that was accepted, with its one transfer syntax."""

    id: int
    sop_class: str
    syntax: str
    lossy_by_choice: bool = False
    """Whether the syntax may lose data, and the sender also offered one that doesn't."""


def rank_syntaxes(
    offered: Sequence[str], *, uncompressed_only: bool
) -> tuple[str | None, str | None]:
    """Return the syntax to accept from a sender, and the lossy one that it displaces, if any.

    The sender's first choice is likely the stored one, but a lossy one invites it to compress.
    """
    if uncompressed_only:
        offered = [uid for uid in offered if uid in UNCOMPRESSED]
    best = min(offered, key=_may_lose, default=None)
    return best, next(
        (uid for uid in offered if _may_lose(uid) and not _may_lose(best or uid)), None
    )


def _may_lose(uid: str) -> bool:
    syntax = lookup(uid)
    return syntax.lossy or syntax.codec is Codec.UNKNOWN
