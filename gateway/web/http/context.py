"""The state of one request, from its arrival until it has been recorded."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack
from time import monotonic

from aiohttp import http_exceptions, web

from gateway.access import Principal
from gateway.archive import Archive, Instance, Listing
from gateway.audit.patients import ListingPatients
from gateway.config import Settings
from gateway.dicom.describe.layout import Target
from gateway.payload.body.codec_pool import MemoryAccount
from gateway.payload.body.response import ServiceContext
from gateway.payload.negotiation.accept import Accepted
from gateway.web.http import content_coding
from gateway.web.http.addresses import Caller
from gateway.web.http.writer import Writer

UNKNOWN_ROUTE = "Other"
"""The name, in logs and metrics, of a request that reached no route."""

_CONDITIONS = ("If-Match", "If-None-Match", "If-Range")
_UNKNOWN_CALLER = Caller("", "")
_UNAUTHENTICATED = Principal("", frozenset(), frozenset())


class RequestContext:
    """One request to the DICOMweb service, and everything that is known about it so far.

    `RequestTracker` creates it, and records it exactly once. `Service` sets `principal`, which
    has no rights until then, and the four attributes below. A handler is called only when all are
    set, and the principal may access the target.
    """

    __slots__ = (
        "_listing_patients",
        "aborted",
        "accepted",
        "account",
        "archive",
        "audited",
        "began",
        "caller",
        "detail",
        "headers",
        "id",
        "path_params",
        "patients",
        "principal",
        "refused_link",
        "request",
        "route",
        "service",
        "settings",
        "stack",
        "studies",
        "target",
        "writer",
    )  # fmt: skip

    target: Target
    """The UIDs that the request names. Those of the levels that it doesn't name are empty."""
    accepted: tuple[Accepted, ...]
    """The media types that the client accepts, best first."""
    service: ServiceContext
    """What the payload layer needs to know, such as the base of BulkDataURIs."""
    stack: AsyncExitStack
    """The resources that the response reads from. They are released once it has been sent."""

    def __init__(
        self,
        request: web.BaseRequest,
        path_params: Mapping[str, str],
        request_id: str,
        headers: dict[str, str],
        settings: Settings,
        archive: Archive,
        account: MemoryAccount,
        listing_patients: ListingPatients | None,
    ) -> None:
        """`listing_patients` is None if there is no audit trail to find them for."""
        self.request = request
        self.path_params = path_params
        self.id = request_id
        self.headers = headers
        """The headers that any response to it carries, even an error."""
        self.settings = settings
        self.archive = archive
        self.account = account
        self.writer = Writer(request, account)
        self.began = monotonic()
        self.caller = _UNKNOWN_CALLER
        self.principal = _UNAUTHENTICATED
        self.route = UNKNOWN_ROUTE
        self.studies: set[str] = set()
        """The studies that it touched, for the audit trail."""
        self.patients: set[str] = set()
        """The real Patient IDs of what it touched, for the audit trail alone."""
        self.refused_link: str | None = None
        """The ID of the expired or revoked link that it came with, for the audit trail."""
        self._listing_patients = listing_patients
        self.audited = True
        """False for requests that hold no data and would flood the trail, such as OHIF's files."""
        self.aborted: str | None = None
        """The first cause for which its connection was reset."""
        self.detail: str | None = None
        """The message of the error that ended it."""

    @property
    def who(self) -> str | None:
        """The caller's name for the audit trail, or None if the caller is not authenticated."""
        return None if self.principal is _UNAUTHENTICATED else self.principal.name

    def abort(self, cause: str) -> None:
        """Reset the connection, so that the client can't take the response for complete."""
        self.aborted = self.aborted or cause
        self.writer.reset()

    async def instance(self, target: Target | None = None, *, prefetch: bool = True) -> Instance:
        """Return an instance, by default the target. It is held until the response is sent."""
        opening = self.archive.instance(target or self.target, prefetch=prefetch)
        instance = await self.stack.enter_async_context(opening)
        self.patients.add(instance.patient_id)
        if instance.validator is None and any(name in self.request.headers for name in _CONDITIONS):
            await instance.described()  # A condition can only be judged against an ETag.
        return instance

    async def listing(self, *, metadata_only: bool = False) -> Listing:
        """Return the target's instances. The listing is held until the response is sent."""
        if self.target.instance and not metadata_only:
            return Listing.of(await self.instance(prefetch=False))
        opening = self.archive.listing(self.target, metadata_only=metadata_only)
        listing = await self.stack.enter_async_context(opening)
        if self._listing_patients:
            return await self._listing_patients.note(self.target, listing, self.patients)
        return listing

    def body(self) -> AsyncIterator[bytes]:
        """Return the request's body without its content coding. Reading it sends `100 Continue`."""
        coding = content_coding.of_request(self.request)
        chunks = self._receive()
        return content_coding.inflated(chunks, coding) if coding else chunks

    async def _receive(self) -> AsyncIterator[bytes]:
        """Yield the body as it arrives. The waits count toward `server.client_timeout`."""
        self.writer.invite_body()
        while True:
            self.writer.waiting_since = monotonic()
            try:
                chunk = await self.request.content.readany()
            except (http_exceptions.HttpProcessingError, web.RequestPayloadError):
                raise content_coding.bad_body() from None
            self.writer.waiting_since = 0
            if not chunk:
                return
            yield chunk
