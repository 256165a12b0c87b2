"""A study, series or instance in each of its forms."""

from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b
from itertools import takewhile
from typing import NamedTuple

from gateway.archive import Instance, Listing
from gateway.dicom import charsets, tags
from gateway.dicom.charsets import Charset
from gateway.dicom.describe.layout import Target
from gateway.dicom.parse.events import Value
from gateway.errors import NotAcceptable
from gateway.io.pacing import checkpoint
from gateway.notices import Code, Notice
from gateway.payload.body.multipart import multipart, prepend
from gateway.payload.body.pieces import Lazy
from gateway.payload.body.response import (
    Part,
    Parts,
    Response,
    ServiceContext,
    first_acceptable,
    single,
)
from gateway.payload.body.zip.seekable import SeekableZip, ZipFile, ZipFiles, index_of
from gateway.payload.body.zip.streamed import ZipEntry, zipped
from gateway.payload.encode import conversion, dicom_file
from gateway.payload.encode.bundles import Bundle
from gateway.payload.encode.values import as_bulk, find, pixels_of
from gateway.payload.negotiation import media_types, offers
from gateway.payload.negotiation.accept import Accepted, Container
from gateway.payload.negotiation.transfer_syntax import SyntaxPlan, not_acceptable, select_syntax
from gateway.payload.resources import bulk_data
from gateway.payload.resources.frames import frame_format

_BULK = frozenset({*offers.BULK_TYPES, *offers.DOCUMENTS})

Planner = Callable[[Instance], SyntaxPlan]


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
                return await self.bulk_data(alike, pixels_only=False)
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
            response = await self._zip(kind, plan, plans, etag)
        else:
            etag = self.context.etag(listing.validator, *form)
            response = await self._packaged(container, kind, plan, etag)
        if kind == media_types.JSON:
            response.charset = charsets.UTF_8
        elif len(plans.charsets) == 1:
            [response.charset] = plans.charsets
        return response

    async def _zip(self, kind: str, plan: Planner, plans: _Plans, etag: str | None) -> Response:
        """Return a ZIP. It has a length and ranges if the size of each file can be known ahead."""
        content = [Lazy(lambda: zipped(self._entries(kind, plan)))]
        location, filename = self.context.url(*self.target), self._filename("zip")
        response = Response(media_types.ZIP, content, etag, location, filename=filename)
        if kind == media_types.DICOM and etag and self.listing.all_known and not plans.need_codec:
            cache, key = self.context.zip_indexes, (etag, self.listing.state)
            if not (index := cache.get(key) if cache else None):
                index = await index_of(self._files(plan))
                if cache:
                    cache.keep(key, index)
            response.cut = SeekableZip(index, partial(self._files, plan)).cut
            response.content, response.seekable = response.cut(0, index.length), True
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

    async def _named(self) -> AsyncGenerator[tuple[Instance, str, str], None]:
        """Yield each instance with its folder and stem in a ZIP: numbers, and no patient data."""
        series: dict[str, tuple[int, int]] = {}
        async with aclosing(self.listing.instances()) as instances:
            async for instance in instances:
                uid = instance.layout.target.series
                number, count = series.get(uid, (len(series) + 1, 0))
                series[uid] = number, count + 1
                yield instance, f"series-{number:03}", f"{count + 1:05}"

    async def _files(self, plan: Planner) -> ZipFiles:
        async with aclosing(self._named()) as named:
            async for instance, folder, stem in named:
                planned = plan(instance)
                yield ZipFile(
                    f"{folder}/{stem}.dcm",
                    (instance.layout.target, instance.validator),
                    dicom_file.known_size(instance, planned),
                    partial(dicom_file.file_of, instance, planned, inert=True),
                    instance.hold,
                )

    async def _entries(self, kind: str, plan: Planner) -> AsyncGenerator[ZipEntry, None]:
        async with aclosing(self._named()) as named:
            async for instance, folder, stem in named:
                layout = instance.layout
                if kind == media_types.DICOM:
                    content = await dicom_file.file_of(instance, plan(instance), inert=True)
                    text = not (layout.pixels or layout.document_type or layout.header.deflated)
                    yield ZipEntry(f"{folder}/{stem}.dcm", content, deflate=text)
                    continue
                bundle = Bundle(self.context, instance, plan(instance), kind)
                async for entry in bundle.entries(folder, stem):
                    yield entry

    def _filename(self, extension: str) -> str:
        level = ("study", "series", "instance")[len(list(filter(None, self.target))) - 1]
        return (
            f"{level}-{blake2b(str(self.target).encode(), digest_size=4).hexdigest()}.{extension}"
        )

    async def bulk_data(self, accepted: Sequence[Accepted], *, pixels_only: bool) -> Response:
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
        parts = await self.stack.enter_async_context(aclosing(self._values(accepted, pixels_only)))
        if not (first := await anext(parts, None)):
            raise NotAcceptable("There is no bulk data here that can be had in the accepted types.")
        etag = self.context.etag(self.listing.validator, self.target, pixels_only, accepted)
        response = multipart(first.media_type, prepend(first, parts), etag)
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
                    if value.tag in tags.PIXELS and not pixels_of(instance.layout, value):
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
