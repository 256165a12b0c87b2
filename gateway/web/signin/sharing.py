"""`POST /links`, which makes a link."""

import asyncio
from collections.abc import Iterable
from contextlib import aclosing, suppress
from datetime import UTC, datetime
from functools import partial
from typing import Annotated

import msgspec
from aiohttp import web

from gateway.access import links
from gateway.access.principal import Right
from gateway.access.scope import search_within
from gateway.archive.contract import SeveralPatients
from gateway.config.auth import parse_lifetime
from gateway.dicom.patient import are_several_people
from gateway.dicom.query import Level, Query
from gateway.errors import ArchiveFault, BadRequest, GatewayError, NotFound, Unavailable
from gateway.web.http.answers import json_response
from gateway.web.http.context import RequestContext
from gateway.web.http.request_body import read_json
from gateway.web.http.route import Route, operation
from gateway.web.signin.access_control import AccessControl

_LOOKUP_SECONDS = 2


class LinkRequest(msgspec.Struct, forbid_unknown_fields=True):
    """The studies to share, for how long, and a name for the audit trail."""

    studies: list[str]
    expires_in: Annotated[
        str | float | None, msgspec.Meta(description="Such as `12h`, or seconds. Default: `7d`.")
    ] = None
    name: str | None = None


class NewLink(msgspec.Struct):
    """`url` is for a browser, `token` is a bearer token, and `id` is for revoking both."""

    id: str
    url: str
    token: str
    expires: datetime


def routes(access: AccessControl) -> list[Route]:
    """Return the routes."""
    summary = "Make a link that reads some studies until it expires"
    create, handler = operation(summary, {201: NewLink}, LinkRequest), partial(_create, access)
    return [Route(links.TRANSACTION, "/links", handler, method="POST", operation=create)]


async def _create(access: AccessControl, ctx: RequestContext) -> web.Response:
    if not (signer := access.authenticator.links):
        raise NotFound("This gateway makes no links. Set auth.links.key_file.")
    maker = ctx.principal
    maker.require(Right.SHARE, "")
    asked = await read_json(ctx, LinkRequest)
    try:
        lifetime = None if asked.expires_in is None else parse_lifetime(asked.expires_in)
    except ValueError as error:
        raise BadRequest(f"`expires_in` {error}.") from None
    link, token = signer.make(asked.studies, lifetime, asked.name or "")
    ctx.studies.update(link.studies)
    for study in link.studies:
        maker.require(Right.READ, study)
    await _require_one_patient(ctx, link.studies)
    ctx.principal = maker._replace(link=link.id)
    if ctx.settings.audit.file:
        await _note_patients(ctx, frozenset(link.studies))
    url, expires = links.url_of(ctx.caller.root, token), datetime.fromtimestamp(link.expires, UTC)
    return json_response(ctx, NewLink(link.id, url, token, expires), 201)


async def _require_one_patient(ctx: RequestContext, studies: Iterable[str]) -> None:
    """Refuse a study of several patients. While the archive is down, a link can still be made."""
    with suppress(ArchiveFault, Unavailable, TimeoutError):
        async with asyncio.timeout(_LOOKUP_SECONDS):
            for study in studies:
                if are_several_people(await ctx.archive.patients(study)):
                    raise SeveralPatients(
                        "A study holds more than one patient, and a link would show them all. "
                        "Correct that in the archive first."
                    )


async def _note_patients(ctx: RequestContext, studies: frozenset[str]) -> None:
    """Find whose studies these are, for the audit trail. A link is made even if that fails."""
    searching = search_within(ctx.archive, Query.parse(Level.STUDY, (), []), studies)
    with suppress(GatewayError, TimeoutError):
        async with asyncio.timeout(_LOOKUP_SECONDS), searching as found, aclosing(found.records):
            async for study in found.records:
                ctx.patients.add(found.patient_id(study))
