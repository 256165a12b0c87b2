"""A study, series or instance in each of its forms."""

from collections.abc import Sequence
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b
from typing import NamedTuple

from gateway.archive.contract import Listing
from gateway.archive.instance import Instance
from gateway.dicom import charsets
from gateway.dicom.charsets import Charset
from gateway.dicom.describe.layout import Target
from gateway.io.pacing import checkpoint
from gateway.payload.body.multipart import multipart
from gateway.payload.body.response import (
    Part,
    Parts,
    Response,
    ServiceContext,
    first_acceptable,
    single,
)
from gateway.payload.encode import conversion, dicom_file
from gateway.payload.encode.bundles import Bundle
from gateway.payload.negotiation import media_types, offers
from gateway.payload.negotiation.accept import Accepted, Container
from gateway.payload.negotiation.transfer_syntax import SyntaxPlan, not_acceptable, select_syntax
from gateway.payload.resources.all_bulk_data import AllBulkData
from gateway.payload.resources.zips import InstancesZip, Planner

_BULK = frozenset({*offers.BULK_TYPES, *offers.DOCUMENTS})


class _Plans(NamedTuple):
    """What the plans of the instances that are known ahead have in common."""

    digest: str
    charsets: set[Charset | None]
    """The character sets that they convert text to."""
    need_codec: bool


@dataclass(frozen=True)
class InstancesResponse:
    """Builds the response for the instances or the bulk data of a study, series or instance."""

    context: ServiceContext
    target: Target
    listing: Listing
    stack: AsyncExitStack
    """The request's exit stack, which stays open until the answer has been sent."""

    async def respond(self, accepted: Sequence[Accepted]) -> Response:
        """Return the response in the best form that all instances known ahead can take."""
        forms: dict[tuple[Container, str], list[Accepted]] = {}
        for choice in accepted:
            kind = media_types.OCTETS if choice.media_type in _BULK else choice.media_type
            forms.setdefault((choice.container, kind), []).append(choice)
        listed = forms.pop((Container.ZIP, media_types.OCTETS), [])

        async def attempt(container: Container, kind: str) -> Response:
            alike = forms[container, kind]
            if kind == media_types.OCTETS:
                values = AllBulkData(self.context, self.target, self.listing, self.stack)
                return await values.respond(alike, pixels_only=False)
            in_zip = container is Container.ZIP
            return await self._instances(container, kind, alike, listed if in_zip else [])

        return await first_acceptable(partial(attempt, *form) for form in forms)

    async def _instances(
        self, container: Container, kind: str, accepted: list[Accepted], listed: list[Accepted]
    ) -> Response:
        def plan(instance: Instance) -> SyntaxPlan:
            if found := select_syntax(instance.layout, accepted, listed=listed):
                return found
            raise not_acceptable(instance.layout)

        plans, listing = await self._examine(plan), self.listing
        # The plans of instances that aren't known ahead follow from the choices.
        form = self.target, kind, plans.digest, () if listing.all_known else (accepted, listed)
        if container is Container.ZIP:
            # A ZIP holds no URL, so replicas at any address give it the same ETag.
            etag = self.context._replace(base="").etag(listing.validator, *form)
            zipping = InstancesZip(self.context, self.target, listing, plan)
            response = await zipping.respond(kind, etag, need_codec=plans.need_codec)
            response.filename = self._filename("zip")
        else:
            etag = self.context.etag(listing.validator, *form)
            response = await self._packaged(container, kind, plan, etag)
        if kind == media_types.JSON:
            response.charset = charsets.UTF_8
        elif len(plans.charsets) == 1:
            [response.charset] = plans.charsets
        return response

    async def _packaged(
        self, container: Container, kind: str, plan: Planner, etag: str | None
    ) -> Response:
        parts = await self.stack.enter_async_context(aclosing(self._parts(kind, plan)))
        if kind != media_types.DICOM or not self.target.instance:
            return multipart(kind, parts, etag)
        if container is Container.MULTIPART:
            return multipart(kind, await anext(parts), etag)
        response = single(await anext(parts), etag)
        response.filename = self._filename("dcm")
        return response

    async def _examine(self, plan: Planner) -> _Plans:
        """Plan each instance that is known ahead, so that a refusal precedes the first byte."""
        digest, written, need_codec = blake2b(digest_size=16), set(), False
        async with aclosing(self.listing.known()) as instances:
            async for instance in instances:
                await checkpoint()
                planned = plan(instance)
                digest.update(repr(planned).encode())
                written.add(planned.charset)
                need_codec = need_codec or dicom_file.needs_codec(instance.layout, planned)
                if planned.charset not in (None, charsets.UTF_8):
                    async for _ in conversion.events(instance, planned, self.context.rules):
                        pass
        return _Plans(digest.hexdigest(), written, need_codec)

    async def _parts(self, kind: str, plan: Planner) -> Parts:
        async with aclosing(self.listing.instances()) as instances:
            async for instance in instances:
                planned = plan(instance)
                if kind != media_types.DICOM:
                    async for part in Bundle(self.context, instance, planned, kind).parts():
                        yield part
                    continue
                label = media_types.labelled(kind, planned.syntax)
                if planned.charset:
                    label += f"; charset={planned.charset.name}"
                location = self.context.url(*instance.layout.target)
                yield Part(label, await dicom_file.file_of(instance, planned), location)

    def _filename(self, extension: str) -> str:
        level = ("study", "series", "instance")[len(list(filter(None, self.target))) - 1]
        digest = blake2b(str(self.target).encode(), digest_size=4).hexdigest()
        return f"{level}-{digest}{'-INCOMPLETE' * bool(self.listing.damaged_files)}.{extension}"
