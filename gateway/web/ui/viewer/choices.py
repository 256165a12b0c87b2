"""The pages that a launch shows in place of the viewer: a list to choose from, or a failure."""

import re
from collections.abc import Sequence
from html import escape

from aiohttp import web

from gateway.errors import BadRequest, GatewayError, NotFound
from gateway.web.http.context import RequestContext
from gateway.web.http.problems import status_of
from gateway.web.ui.viewer.studies import StudyChoice

HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; "
        "frame-ancestors 'none'"
    ),
    "Referrer-Policy": "no-referrer",
}
_COLUMNS = "Patient", "Born", "Patient ID", "Issuer", "Date", "Accession", "Study", ""
_PAGE = """\
<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{heading}</title>
<link rel="icon" href="{root}/page/icon.svg">
<link rel="stylesheet" href="{root}/page/style.css">
<section id="launch" class="card">
<h1>{heading}</h1>
{body}
<p><a href="{root}/">Search the archive</a></p>
</section>
"""


def listing(
    ctx: RequestContext, doubts: Sequence[str], studies: Sequence[tuple[StudyChoice, str]]
) -> web.Response:
    """Return a page that gives the doubts, and each study with the URL that opens it."""
    notices = "".join(f'<p class="notice warning">{escape(doubt)}</p>\n' for doubt in doubts)
    head = "".join(f"<th>{column}</th>" for column in _COLUMNS)
    rows = "".join(_row(study, url) for study, url in studies)
    return _page(ctx, 200, "Choose a study", f"{notices}<table>\n<tr>{head}</tr>\n{rows}</table>")


def failure(ctx: RequestContext, error: GatewayError) -> web.Response:
    """Return a page that says why nothing can be shown, and whom to ask."""
    if isinstance(error, NotFound):
        heading, advice = "No study was found", "If it should be there, ask the imaging department."
    elif isinstance(error, BadRequest):
        heading, advice = "This address can't be used", "Tell whoever runs your record system."
    else:
        heading, advice = "The study can't be opened now", "Try again, or tell your IT department."
    ctx.detail = str(error)
    body = f'<p class="notice error">{escape(str(error))}</p>\n<p>{advice}</p>'
    return _page(ctx, status_of(error), heading, body)


def _row(study: StudyChoice, url: str) -> str:
    patient = study.patient
    cells = (
        study.patient_name,
        _date(patient.born),
        patient.id,
        patient.issuer or patient.issuer_oid,
        _date(study.date),
        study.accession,
        " ".join([*study.modalities, study.description]),
    )
    texts = "".join(f"<td><bdi>{escape(cell)}</bdi></td>" for cell in cells)
    return f'<tr>{texts}<td><a class="button" href="{escape(url)}">Open</a></td></tr>\n'


def _date(text: str) -> str:
    return re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)


def _page(ctx: RequestContext, status: int, heading: str, body: str) -> web.Response:
    text = _PAGE.format(root=escape(ctx.caller.root), heading=heading, body=body)
    headers = ctx.headers | HEADERS
    return web.Response(status=status, text=text, content_type="text/html", headers=headers)
