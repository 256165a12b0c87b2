"""A search of a DICOMweb service, through all its pages (PS3.18 10.6)."""

import re
from collections.abc import AsyncGenerator, Mapping
from functools import partial
from typing import Any, NamedTuple

import aiohttp
import msgspec

from gateway import limits
from gateway.dicom import values
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.patient import PatientIdentity
from gateway.dicom.query import Level
from gateway.export.client import DicomwebClient, Failure
from gateway.export.report import Report
from gateway.io.http_client import read_body
from gateway.notices import Effect
from gateway.payload.negotiation import media_types
from gateway.web.http import warning_headers

PAGE = 2000
_SMALL_PAGE = 100
_PAGE_BYTES = 64 * limits.MIB
_RESOURCES = ("studies", "series", "instances")

Warnings = list[tuple[Effect, str]]
_Match = tuple[Target, PatientIdentity | None]


class _Page(NamedTuple):
    results: list[msgspec.Raw]
    warnings: Warnings
    is_partial: bool

    @property
    def has_more(self) -> bool:
        """Whether the service says that this is not all. Some do so by the status 206."""
        return self.is_partial or any(effect is Effect.PAGED for effect, _ in self.warnings)


def split_results(body: bytes | bytearray) -> list[msgspec.Raw]:
    """Return the results in a body, each of which `parse_result` decodes when its turn comes."""
    try:
        return msgspec.json.decode(body.strip() or b"[]", type=list[msgspec.Raw])
    except (ValueError, RecursionError):
        raise Failure(
            "The answer is not DICOM JSON. Give the URL that has /studies below it."
        ) from None


def parse_result(result: msgspec.Raw, level: Level, within: Target) -> tuple[Target, Record]:
    """Return a result's UIDs, which are safe to put in a URL, and its attributes."""
    try:
        found = _checked(msgspec.json.decode(result))
    except (ValueError, RecursionError):
        raise Failure("A search result is not DICOM JSON.") from None
    uids = [within[at] or record.text_of(found, at.uid).strip("\0 ") for at in Level if at <= level]
    if not all(map(values.is_uid, uids)):
        raise Failure("A search result lacks a valid UID.")
    return Target(*uids), found


def _checked(data_set: Any) -> Record:
    """Return decoded JSON as a record, in which each `Value` is a list, or raise ValueError."""
    checked = {}
    for tag, attribute in msgspec.convert(data_set, dict[str, dict[str, Any]]).items():
        content = msgspec.convert(attribute.get("Value") or [], list[Any])
        checked[tag.upper()] = {"Value": [_value(attribute.get("vr"), item) for item in content]}
    return checked


def _value(name: object, item: Any) -> object:
    if name == "SQ":
        return _checked(item or {})
    if name == "PN" and isinstance(item, dict):
        return {group: str(item[group] or "") for group in values.NAME_GROUPS if group in item}
    if name in ("DS", "IS") and isinstance(item, str) and (number := values.decimal(item)):
        return int(item) if re.fullmatch(r"[+-]?[0-9]{1,18}", item) else float(number)
    return msgspec.convert(item, str | int | float | None)


async def search(
    client: DicomwebClient,
    report: Report,
    subject: str,
    level: Level,
    within: Target,
    parameters: Mapping[str, str],
    counted: int | None = None,
) -> AsyncGenerator[tuple[Target, Record], None]:
    """Yield each match once. Whatever may have hidden one is reported as a problem of `subject`.

    A service may shorten a page without saying so. So the search ends only at a page with nothing
    new, or when it has as many matches as were `counted`. A search across studies yields a match
    once for each of its patients.
    """
    seen: set[_Match] = set()
    offset, limit, has_shifted = 0, PAGE, False
    while True:
        query = {**parameters, "limit": str(limit), "offset": str(offset)}
        try:
            page = await client.retrying(partial(_page, client, level, within, query))
        except Failure as failure:
            if failure.status not in (400, 413) or limit <= _SMALL_PAGE:
                raise
            limit = _SMALL_PAGE  # Some services refuse a limit above their own.
            continue
        heed(report, f"Study {within.study}" if within.study else subject, page.warnings)
        new: set[_Match] = set()
        repeats = False
        for result in page.results:
            target, found = parse_result(result, level, within)
            match = target, None if within.study else PatientIdentity.of(found)
            repeats |= match in seen
            if match not in seen and match not in new:
                new.add(match)
                yield target, found
        seen |= new
        offset += len(page.results)
        if len(seen) == counted and len(page.results) < limit and not page.has_more:
            return
        if not new:
            break
        has_shifted |= repeats
    if page.is_partial:
        report.problem(subject, "The service listed only a part of the matches (206).")
    elif has_shifted or page.has_more or len(page.results) >= limit:
        report.problem(subject, "The service's pages repeat results, so they may skip others.")


def warnings_of(response: aiohttp.ClientResponse) -> Warnings:
    """Return the effect and text of each warning. One that we don't know may mean anything."""
    parsed = warning_headers.parse(response.headers.getall("Warning", ()))
    return [(code.effect if code else Effect.DOUBTFUL, text) for code, text in parsed]


def heed(report: Report, subject: str, warnings: Warnings) -> None:
    """Pass on a service's warnings. Any that may mean a short answer is a problem."""
    for effect, text in warnings:
        if effect is Effect.NONE:
            report.note(f"{subject}: The service warns: {text}")
        elif effect is not Effect.PAGED:
            report.problem(subject, f"The service warns: {text}")


async def _page(
    client: DicomwebClient, level: Level, within: Target, query: Mapping[str, str]
) -> _Page:
    too_long = Failure("A page of search results is too large. Narrow the search.", 413)
    async with client.get(within, media_types.JSON, _RESOURCES[level], query) as response:
        body = await read_body(response, _PAGE_BYTES, too_long)
    return _Page(split_results(body), warnings_of(response), response.status == 206)
