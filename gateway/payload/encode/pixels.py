"""The bytes of values and frames in each transfer syntax, as plans."""

from collections.abc import Iterator
from functools import partial
from itertools import accumulate, islice, pairwise

from gateway.archive.instance import Instance
from gateway.dicom import tags, vr
from gateway.dicom.describe.layout import Pixels
from gateway.dicom.parse.events import Bulk
from gateway.dicom.parse.reader import Reader, read_exactly
from gateway.dicom.pixels import bits, codecs
from gateway.dicom.pixels.pixel_facts import native_image, native_length
from gateway.dicom.write import encoder
from gateway.errors import Damaged
from gateway.io.source import CHUNK
from gateway.payload.body.pieces import Computed, Content, Lazy, Piece, Pieces, Span, length_of
from gateway.payload.encode.frame_list import FrameList

_BIT_COPIES = 5  # Shifting and masking each copy a frame of single bits.
_EMPTY_OFFSET_TABLE = encoder.bare_header(tags.ITEM, 0)


def stored_bytes(data: Reader, value: Bulk, start: int = 0, length: int | None = None) -> Piece:
    """Return some or all of a value that isn't encapsulated, in little endian."""
    stop = value.length if length is None else start + length
    if value.word == 1:
        return Span(data, value.offset + start, stop - start)

    def swapped(low: int, high: int) -> Computed:
        first, last = low - low % value.word, min(high + -high % value.word, value.length)
        whole_words = Span(data, value.offset + first, last - first)
        return Computed(
            [whole_words],
            lambda words: vr.swap(words, value.word)[low - first : high - first],
            length=high - low,
            weight=high - low,
            peak=4 * (high - low),
        )

    async def pieces() -> Pieces:
        for low in range(start, stop, CHUNK):
            yield swapped(low, min(low + CHUNK, stop))

    return Lazy(pieces, stop - start)


def require_stored(pixels: Pixels, frames: FrameList) -> None:
    """Raise now, before the first byte, if native frames are missing."""
    if pixels.native and not 0 < frames.stop * pixels.image.frame_bits <= 8 * pixels.native.length:
        raise Damaged(
            "The pixel data doesn't hold the frames that its attributes describe. "
            "Its BulkDataURI gives what is there."
        )


async def bit_stream(instance: Instance, pixels: Pixels, index: int) -> Content:
    """Return one stored frame, or a whole video: its fragments without their item tags."""
    extents = await instance.frame(pixels.value.parent, index)
    return [Span(instance.data, offset, length) for offset, length in extents]


async def native_frame(instance: Instance, pixels: Pixels, index: int) -> Computed:
    """Return the plan of one uncompressed frame in memory, once its bytes have arrived."""
    image = native_image(instance.layout, pixels)
    size = image.frame_bytes
    if not pixels.native:
        syntax, stream = instance.layout.syntax, await bit_stream(instance, pixels, index)
        decode = partial(codecs.decode, syntax=syntax, image=pixels.image)
        peak = codecs.memory_to_decode(length_of(stream) or 0, syntax, pixels.image)
        return Computed(stream, decode, size, size, peak)
    require_stored(pixels, FrameList(range(index, index + 1)))
    start, skip = divmod(index * image.frame_bits, 8)
    length = (skip + image.frame_bits + 7) // 8
    if instance.version is None:
        # Memory that is reserved while a slow PACS sends the frame would keep others waiting.
        await read_exactly(instance.data, pixels.native.offset + start + length - 1, 1)
    stored = stored_bytes(instance.data, pixels.native, start, length)
    align = partial(bits.extract, skip=skip, count=image.frame_bits)
    if image.frame_bits % 8:
        return Computed([stored], align, size, size, _BIT_COPIES * size)
    return Computed([stored], bytes, size, size, size)


def native_frames(instance: Instance, pixels: Pixels, frames: FrameList) -> Content:
    """Return uncompressed frames, one after another with no padding."""
    require_stored(pixels, frames)
    size = native_image(instance.layout, pixels).frame_bits
    if (value := pixels.native) and not size % 8:
        spans = ((run.start * size // 8, len(run) * size // 8) for run in frames.runs)
        return [stored_bytes(instance.data, value, start, length) for start, length in spans]

    async def pieces() -> Pieces:
        indices = iter(frames)
        # Eight frames of any size end on a byte.
        while group := list(islice(indices, 8 if size % 8 else 1)):
            each = [await native_frame(instance, pixels, index) for index in group]
            yield _packed(each, size) if size % 8 else each[0]

    return [Lazy(pieces, native_length(instance.layout, pixels, frames.count))]


def _packed(frames: list[Computed], size: int) -> Computed:
    ends = [0, *accumulate(length_of(frame.inputs) or 0 for frame in frames)]

    def each(data: bytes) -> Iterator[bytes]:
        for frame, (start, stop) in zip(frames, pairwise(ends), strict=True):
            yield frame.function(data[start:stop])

    length = (size * len(frames) + 7) // 8
    inputs = [piece for frame in frames for piece in frame.inputs]
    peak = ends[-1] + max(frame.peak for frame in frames) + _BIT_COPIES * length
    return Computed(inputs, lambda data: bits.join(each(data), size), length, length, peak)


def native_value(instance: Instance, pixels: Pixels) -> Content:
    """Return the whole Value Field, uncompressed."""
    if pixels.native:
        return [stored_bytes(instance.data, pixels.native)]
    length = native_length(instance.layout, pixels, pixels.frames)
    return [*native_frames(instance, pixels, FrameList(range(pixels.frames))), bytes(length % 2)]


async def compressed_frame(instance: Instance, pixels: Pixels, index: int, syntax: str) -> Content:
    if pixels.encapsulated and syntax == instance.layout.syntax:
        return await bit_stream(instance, pixels, index)
    return [await _encoded(instance, pixels, index, syntax)]


async def _encoded(instance: Instance, pixels: Pixels, index: int, syntax: str) -> Computed:
    image = native_image(instance.layout, pixels)
    encode = partial(codecs.encode, syntax=syntax, image=image)
    frame = await native_frame(instance, pixels, index)
    return frame.then(encode, codecs.memory_to_encode(syntax, image))


async def encapsulated_value(instance: Instance, pixels: Pixels, syntax: str) -> Content:
    """Return the Value Field with its offset table and item tags, but no delimiter (CP-1483)."""
    if (value := pixels.encapsulated) and syntax == instance.layout.syntax:
        end = (await instance.described()).frames[value.parent].end
        return [Span(instance.data, value.offset, end - value.offset)]

    async def items() -> Pieces:
        yield _EMPTY_OFFSET_TABLE
        for index in range(pixels.frames):
            frame = await _encoded(instance, pixels, index, syntax)
            yield frame.then(lambda stream: encoder.bare_header(tags.ITEM, len(stream)) + stream)

    return [Lazy(items)]
