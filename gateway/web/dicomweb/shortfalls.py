"""Turns what an archive knows that an answer lacks into the answer's status.

A `Warning` never excuses an answer, since most clients don't show one.
"""

from collections.abc import Iterable

from multidict import MultiMapping

from gateway.archive.contract import Listing
from gateway.errors import BadRequest, Conflict, Unavailable
from gateway.notices import Effect, Notice
from gateway.payload.body.response import Response
from gateway.payload.negotiation import media_types
from gateway.web.http.warning_headers import sentence

INCOMPLETE = "incomplete"
"""The parameter by which a client takes a study or series without its damaged files."""


class Incomplete(Conflict):
    """Files of a study or series are damaged, and the client has not said that it does without."""

    reason = "incomplete"

    def __init__(self, files: int) -> None:
        many = f"{files} files are" if files > 1 else "1 file is"
        super().__init__(
            f"{many} damaged or unreadable, so the answer would be incomplete. "
            f"The index command lists such files. To get the rest, add ?{INCOMPLETE}=allow."
        )
        self.count = files


def require_settled(notices: Iterable[Notice]) -> None:
    """Raise if the archive is behind its source. It has waited for that already."""
    for notice in notices:
        if notice.effect is Effect.UNSETTLED:
            raise Unavailable(f"{sentence(notice)}.")


def require_whole(listing: Listing, query: MultiMapping[str]) -> None:
    """Raise if a listing lacks damaged files, unless the request allows that."""
    if (choice := query.get(INCOMPLETE)) not in (None, "allow"):
        raise BadRequest(f"{INCOMPLETE} must be allow, or be left out.")
    if listing.damaged_files and not choice:
        raise Incomplete(listing.damaged_files)


def marked(response: Response, listing: Listing) -> Response:
    """Give a response the notices of its listing, and 206 if it lacks files (PS3.18 8.5).

    A ZIP keeps 200, since browsers don't save a 206. Its name and its comment tell instead.
    """
    response.notices = [*listing.notices, *response.notices]
    if listing.damaged_files:
        # A validator names the whole, and a cache would take this for a range of it.
        response.etag, response.seekable, response.only_part = None, False, None
        if response.content_type != media_types.ZIP:
            response.status = 206
    return response
