"""Rendered resources: pictures of frames, and video and documents passed through (PS3.18 8.7.4)."""

from collections.abc import Sequence
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass
from functools import partial

from gateway.archive.contract import Listing
from gateway.archive.instance import Instance
from gateway.dicom import syntaxes, tags
from gateway.dicom.describe.layout import Layout, Pixels
from gateway.dicom.pixels.pixel_facts import can_decode, is_video, native_image
from gateway.dicom.pixels.render import omissions
from gateway.dicom.pixels.render.options import Options
from gateway.dicom.pixels.render.picture import MEDIA_TYPES, can_render
from gateway.errors import NotAcceptable
from gateway.io.pacing import checkpoint
from gateway.notices import Code, Notice, Notices
from gateway.payload.body.multipart import multipart, multipart_of_any
from gateway.payload.body.pieces import Computed, Content, Lazy
from gateway.payload.body.response import Part, Parts, Response, ServiceContext, single
from gateway.payload.body.stream import precompute
from gateway.payload.encode import pictures
from gateway.payload.encode import pixels as px
from gateway.payload.encode.frame_list import FrameList
from gateway.payload.encode.render_attributes import render_attributes_of
from gateway.payload.encode.slides import Tiling, tiling_of
from gateway.payload.encode.values import document_bytes, find
from gateway.payload.negotiation import media_types, offers
from gateway.payload.negotiation.accept import Accepted, Container
from gateway.payload.resources.frames import require_within

_FIRST = FrameList(range(1))
# A stored document names its own type. As HTML or any other unlisted type, it could run a script.
_PASSED_THROUGH = frozenset({*MEDIA_TYPES, *media_types.VIDEO, *offers.DOCUMENTS})
_NONE = (
    "There is no image, video or document here that can be shown in an accepted type. "
    "Several images need multipart or image/gif. Anything can be had as application/dicom."
)


def picture_pixels(layout: Layout) -> Pixels | None:
    """Return the pixels, if a picture can be made of them."""
    pixels = layout.pixels.get("")
    if pixels and can_decode(layout, pixels) and can_render(native_image(layout, pixels)):
        return pixels
    return None


def _own_type(layout: Layout) -> str | None:
    """Return the media type under which a video or document is sent as it is, if it may be."""
    pixels = layout.pixels.get("")
    if pixels and is_video(layout, pixels):
        return syntaxes.lookup(layout.syntax).media_type
    return layout.document_type if layout.document_type in _PASSED_THROUGH else None


def _suitable(layout: Layout, accepted: Sequence[Accepted]) -> list[Accepted]:
    types = MEDIA_TYPES if picture_pixels(layout) else [_own_type(layout)]
    return [choice for choice in accepted if choice.media_type in types]


async def _drawn(part: Part, etag: str | None) -> Response:
    """Return an answer of one picture, which is drawn now so that its length is known."""
    [picture] = part.content
    assert isinstance(picture, Computed)
    return single(part._replace(content=[await precompute(picture)]), etag)


@dataclass(frozen=True)
class RenderedResponse:
    """Builds the responses of rendered and thumbnail resources, for one request's options.

    A stored video or document is passed through only under a type in `_PASSED_THROUGH`, whatever
    the caller accepts.
    """

    context: ServiceContext
    options: Options

    async def of_instance(
        self,
        instance: Instance,
        frames: FrameList | None,
        accepted: Sequence[Accepted],
        *,
        still: bool = False,
    ) -> Response:
        """Return an instance, or some of its frames, in the best accepted type.

        With `still`, the answer is one picture however many frames there are.
        """
        layout, pixels = instance.layout, picture_pixels(instance.layout)
        if frames:
            require_within(layout.pixels.get(""), frames)
        several = bool(pixels and frames and frames.count > 1 and not still)
        for choice in _suitable(layout, accepted):
            joinable = choice.media_type == pictures.GIF and choice.named
            if not several or joinable or choice.container is Container.MULTIPART:
                break
        else:
            raise NotAcceptable(_NONE)
        kind = choice.media_type
        form = layout.target, str(frames), still, choice.container.value, kind, self.options
        etag = self.context.etag(instance.validator, *form)
        notices = await self._notices(instance, frames or _FIRST)
        if choice.container is Container.MULTIPART:
            response = multipart(kind, self._parts(instance, frames, kind), etag)
        elif not pixels:
            response = single(await self._passed_through(instance, kind), etag)
        elif still and not frames and (tiling := await tiling_of(instance, pixels)):
            response = await _drawn(await self._overview(instance, pixels, tiling, kind), etag)
            notices += [Notice(Code.TILES_SAMPLED)] if tiling.grid.stride > 1 else []
            notices += [Notice(Code.TILES_MISSING)] if tiling.lacks_tiles else []
        else:
            listed = frames or FrameList(range(pixels.frames))
            if kind == pictures.GIF and listed.count > 1 and not still:
                animation = partial(pictures.animation, instance, pixels, listed, self.options)
                response = Response(kind, [Lazy(animation)], etag)
            else:
                part = await self._picture(instance, pixels, next(iter(listed)), kind)
                response = await _drawn(part, etag)
                if listed.count > 1 and not still:
                    notices.append(Notice(Code.FIRST_FRAME_ONLY))
        response.notices = notices
        return response

    async def of_listing(
        self, listing: Listing, accepted: Sequence[Accepted], stack: AsyncExitStack
    ) -> Response:
        """Return a multipart of all that can be shown. A notice says if anything is left out."""

        async def each() -> Parts:
            async with aclosing(listing.instances()) as instances:
                async for instance in instances:
                    for choice in _suitable(instance.layout, accepted)[:1]:
                        async for part in self._parts(instance, None, choice.media_type):
                            yield part

        notices = Notices([] if listing.all_known else [Notice(Code.NO_ACCEPTED_TYPE)])
        seen: set[str] = set()
        async with aclosing(listing.known()) as instances:
            async for instance in instances:
                await checkpoint()
                if not _suitable(instance.layout, accepted):
                    notices.add(Notice(Code.NO_ACCEPTED_TYPE))
                elif instance.layout.target.series not in seen:
                    seen.add(instance.layout.target.series)
                    notices.add(*await self._notices(instance, _FIRST))
        etag = self.context.etag(listing.validator, [c.media_type for c in accepted], self.options)
        response = await multipart_of_any(each(), etag, stack, refusal=_NONE)
        response.notices = list(notices)
        return response

    async def _notices(self, instance: Instance, frames: FrameList) -> list[Notice]:
        if not (pixels := picture_pixels(instance.layout)):
            untouched = self.options == Options()
            return [] if untouched else [Notice(Code.NOT_A_PICTURE)]
        attributes = (await render_attributes_of(instance)).attributes(next(iter(frames)))
        return omissions.notices(attributes, native_image(instance.layout, pixels), self.options)

    async def _parts(self, instance: Instance, frames: FrameList | None, kind: str) -> Parts:
        if not (pixels := picture_pixels(instance.layout)):
            yield await self._passed_through(instance, kind)
            return
        for index in frames or range(pixels.frames):
            yield await self._picture(instance, pixels, index, kind)

    async def _passed_through(self, instance: Instance, kind: str) -> Part:
        if kind == instance.layout.document_type:
            document = await find(instance, f"{tags.DOCUMENT:08X}")
            content: Content = [document_bytes(instance, document)]
        else:
            content = await px.bit_stream(instance, instance.layout.pixels[""], 0)
        return Part(kind, content, f"{self.context.url(*instance.layout.target)}/rendered")

    async def _picture(self, instance: Instance, pixels: Pixels, index: int, kind: str) -> Part:
        picture = await pictures.of_frame(instance, pixels, index, self.options, kind)
        location = f"{self.context.url(*instance.layout.target)}/frames/{index + 1}/rendered"
        return Part(kind, [picture], location)

    async def _overview(
        self, instance: Instance, pixels: Pixels, tiling: Tiling, kind: str
    ) -> Part:
        picture = await pictures.overview(instance, pixels, tiling, self.options, kind)
        return Part(kind, [picture], f"{self.context.url(*instance.layout.target)}/thumbnail")
