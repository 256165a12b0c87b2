"""All the bulk data of a study, series or instance."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass
from itertools import takewhile

from gateway.archive.contract import Listing
from gateway.archive.instance import Instance
from gateway.dicom import tags
from gateway.dicom.describe.layout import Target
from gateway.dicom.parse.events import Value
from gateway.errors import NotAcceptable
from gateway.io.pacing import checkpoint
from gateway.notices import Code, Notice
from gateway.payload.body.multipart import multipart_of_any
from gateway.payload.body.response import Parts, Response, ServiceContext
from gateway.payload.encode.values import as_bulk, find
from gateway.payload.negotiation.accept import Accepted, Container
from gateway.payload.resources import bulk_data
from gateway.payload.resources.frames import frame_format

_NONE = "There is no bulk data here that can be had in the accepted types."


@dataclass(frozen=True)
class AllBulkData:
    """Builds the response with the bulk data of every instance in a listing."""

    context: ServiceContext
    target: Target
    listing: Listing
    stack: AsyncExitStack

    async def respond(self, accepted: Sequence[Accepted], *, pixels_only: bool) -> Response:
        """Return each value that can be had in an accepted type, and warn of pixels left out."""
        singles = list(takewhile(lambda choice: choice.container is Container.SINGLE, accepted))
        accepted = [choice for choice in accepted if choice.container is Container.MULTIPART]
        if singles:
            try:
                return await self._only_value(singles)
            except NotAcceptable:
                if not accepted:
                    raise
        left_out = 0
        async with aclosing(self.listing.known()) as instances:
            async for instance in instances:
                await checkpoint()
                if pixels := instance.layout.pixels.get(""):
                    left_out += not frame_format(self.context, instance, pixels, accepted)
        etag = self.context.etag(self.listing.validator, self.target, pixels_only, accepted)
        parts = self._values(accepted, pixels_only)
        response = await multipart_of_any(parts, etag, self.stack, refusal=_NONE)
        if left_out or not self.listing.all_known:
            response.notices = [Notice(Code.NO_ACCEPTED_TYPE, left_out * self.listing.all_known)]
        return response

    async def _values(self, accepted: Sequence[Accepted], pixels_only: bool) -> Parts:
        async with aclosing(self.listing.instances()) as instances:
            async for instance in instances:
                async for value in self._values_of(instance, pixels_only):
                    async for part in bulk_data.parts_of(self.context, instance, value, accepted):
                        yield part

    async def _values_of(
        self, instance: Instance, pixels_only: bool
    ) -> AsyncGenerator[Value, None]:
        if pixels_only:
            if pixels := instance.layout.pixels.get(""):
                yield pixels.value
            return
        async for events in instance.events(self.context.rules.is_bulk):
            for event in events:
                if value := as_bulk(self.context.rules, event):
                    if value.tag in tags.PIXELS and not instance.layout.pixels_of(value):
                        await instance.described()  # an icon that follows the image
                    yield value

    async def _only_value(self, accepted: Sequence[Accepted]) -> Response:
        """Return an instance's pixels, or else its document, as a single part."""
        instance = await anext(self.listing.instances())
        if pixels := instance.layout.pixels.get(""):
            value: Value = pixels.value
        elif instance.layout.document_type:
            value = await find(instance, f"{tags.DOCUMENT:08X}")
        else:
            raise NotAcceptable("Only pixels or a document go as a single part. Accept multipart.")
        return await bulk_data.value_response(self.context, instance, value, accepted)
