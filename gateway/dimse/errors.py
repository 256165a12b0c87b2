"""The DIMSE failures that a caller may want to tell apart."""

from gateway.dicom.status import is_out_of_resources
from gateway.errors import ArchiveFault, ArchiveTimeout, Unavailable


class Unreachable(Unavailable):
    """No connection could be made."""


class Busy(Unavailable):
    """The PACS rejected an association for a transient reason."""


class Overloaded(Unavailable):
    """No association in the pool became free in time."""

    def __init__(self, seconds: float) -> None:
        super().__init__(
            f"The queue for the PACS has not moved for {seconds:g} s. Try again soon, "
            "or raise max_associations if the PACS allows more."
        )


class Rejected(ArchiveFault):
    """The PACS rejected an association, and will again until a setting changes."""


class ContextRefused(ArchiveFault):
    """The PACS did not accept the SOP class or transfer syntax that an operation needs."""


class AssociationLost(ArchiveFault):
    """The peer aborted the association, or the connection ended."""


class Released(AssociationLost):
    """The peer released the association between two messages."""


class StaleAssociation(AssociationLost):
    """A reused association ended before any response came. A new one may succeed."""


class MoveNotReceived(ArchiveFault):
    """The PACS says that it has moved instances that never reached us."""


class TransferAborted(ArchiveFault):
    """We ended a transfer before its last byte."""

    def __init__(self) -> None:
        super().__init__("The transfer from the PACS was aborted before its end.")


class ProtocolViolation(ArchiveFault):
    """The peer sent what the standard doesn't allow."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"The PACS broke the DICOM protocol: it sent {what}. Its log may tell why."
        )


class OperationFailed(ArchiveFault):
    """The PACS ended an operation with a status other than success."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status

    @property
    def is_transient(self) -> bool:
        """Whether the PACS was out of resources, so that the same request may succeed later."""
        return is_out_of_resources(self.status)


DOWN = Unreachable, Rejected, AssociationLost, ArchiveTimeout
"""The failures of a PACS that isn't answering. One that is only busy may have news."""
NO_CONTACT = *DOWN, Busy
OUTAGES = *NO_CONTACT, Overloaded
"""The failures that say nothing about what the PACS holds."""
