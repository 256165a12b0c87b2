"""Conditional stores: an upload appears in the bucket whole, and never replaces an object."""

import asyncio
import secrets
from contextlib import suppress
from html import escape
from itertools import count

from gateway import limits
from gateway.archive.files.s3.client import ATTEMPTS, Request, S3Client
from gateway.archive.files.s3.documents import Fields
from gateway.archive.files.s3.errors import Refusal
from gateway.archive.files.s3.listing import PROBE_PREFIX
from gateway.dicom.parse.reader import Reader, read_up_to
from gateway.errors import ArchiveFault, Unavailable
from gateway.io.tasks import SingleFlight

PART_BYTES = 8 * limits.MIB
"""The size of the parts of a larger upload. S3 takes 10,000, which covers `limits.UPLOAD_BYTES`."""

_AT_ONCE = 4  # Each upload holds one part in memory.
_CLEAN_UP_SECONDS = 5
_IF_ABSENT = {"If-None-Match": "*"}
_DICOM = {"Content-Type": "application/dicom"}
_PART = "<Part><PartNumber>{}</PartNumber><ETag>{}</ETag></Part>"
_COMPLETION = (
    '<CompleteMultipartUpload xmlns="http://s3.amazonaws.com/doc/2006-03-01/">'
    "{}</CompleteMultipartUpload>"
)


class _Probe:
    """The content of the object with which a server is tested."""

    async def read(self, offset: int, length: int) -> bytes:
        return b"A test of conditional writes. It can be deleted.\n"[offset : offset + length]


class Uploader:
    """The writer of new objects.

    Before its first single PUT, and before its first multipart upload, it proves that the server
    refuses to replace an object in that way. It stores nothing in a way that has failed the test.
    """

    def __init__(self, client: S3Client) -> None:
        self._client = client
        self._prefix = client.settings.prefix.encode()
        self._is_safe: dict[bool, bool] = {}
        """The result of each test so far, by whether it was of multipart uploads."""
        self._testing = SingleFlight[bool]()
        self._turns = asyncio.Semaphore(_AT_ONCE)

    async def put_if_absent(self, path: bytes, source: Reader) -> bool:
        """Store an object, or return False if its key is taken."""
        in_parts = bool(await source.read(PART_BYTES, 1))
        await self.require_safe(in_parts=in_parts)
        async with self._turns:
            return await self._create(self._prefix + path, source, in_parts=in_parts)

    async def require_safe(self, *, in_parts: bool) -> None:
        """Raise unless the server honours the condition on this kind of upload."""
        if in_parts not in self._is_safe:
            self._is_safe[in_parts] = await self._testing.run(
                in_parts, lambda: self._refuses_to_replace(in_parts=in_parts)
            )
        if not self._is_safe[in_parts]:
            raise ArchiveFault(
                "The bucket's server doesn't honour If-None-Match, so a store could replace an "
                "object. Nothing was stored. Store into a folder, or upgrade the server and "
                "restart."
            )

    async def _refuses_to_replace(self, *, in_parts: bool) -> bool:
        key = self._prefix + PROBE_PREFIX + secrets.token_hex(8).encode()
        try:
            await self._create(key, _Probe(), in_parts=False)
            return not await self._create(key, _Probe(), in_parts=in_parts)
        except Refusal as refusal:
            if refusal.status == 501:
                return False
            raise
        finally:
            await self._clean_up(Request("DELETE", key))

    async def _create(self, key: bytes, content: Reader, *, in_parts: bool) -> bool:
        for _ in range(ATTEMPTS):
            try:
                await (self._put_parts if in_parts else self._put)(key, content)
            except Refusal as refusal:
                if refusal.status == 412 or refusal.code == "PreconditionFailed":
                    return False
                # A write that raced with another must start again. So must an upload that has
                # gone, as it has if it was completed and the answer was lost.
                is_race = refusal.status == 409 or refusal.code == "ConditionalRequestConflict"
                if not (is_race or refusal.code == "NoSuchUpload"):
                    raise
            else:
                return True
        raise Unavailable("Others keep writing to the same key of the bucket. Store it again.")

    async def _put(self, key: bytes, content: Reader) -> None:
        body = bytes(await read_up_to(content, 0, PART_BYTES))
        await self._client.call(Request("PUT", key, headers=_IF_ABSENT | _DICOM, body=body))

    async def _put_parts(self, key: bytes, content: Reader) -> None:
        call = self._client.call
        created = await call(Request("POST", key, {"uploads": ""}, _DICOM))
        upload = {"uploadId": _required(created, "UploadId")}
        try:
            listed = ""
            for number, offset in enumerate(count(0, PART_BYTES), 1):
                if not (body := bytes(await read_up_to(content, offset, PART_BYTES))):
                    break
                query = upload | {"partNumber": str(number)}
                etag = _required(await call(Request("PUT", key, query, body=body)), "ETag")
                listed += _PART.format(number, escape(etag))
            body = _COMPLETION.format(listed).encode()
            completion = Request("POST", key, upload, _IF_ABSENT, body)
            _required(await call(completion), "ETag")
        except BaseException:
            await self._clean_up(Request("DELETE", key, upload))
            raise

    async def _clean_up(self, request: Request) -> None:
        """Try once to remove something of our own. The gateway may well lack the right."""
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_CLEAN_UP_SECONDS):
                (await self._client.send(request)).close()


def _required(answer: Fields, name: str) -> str:
    if not (isinstance(value := answer.get(name), str) and value):
        raise Unavailable(f"The bucket's server answered an upload without its {name}.")
    return value
