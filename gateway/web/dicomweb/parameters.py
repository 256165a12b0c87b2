"""Finds the query parameters that an answer doesn't honour, so that none is ignored silently.

`Query` does the same for the keys of a search.
"""

from collections.abc import Collection, Iterator

from multidict import MultiMapping

from gateway.dicom.pixels.render.picture import MEDIA_TYPES
from gateway.errors import NotAcceptable
from gateway.notices import Code, Notice
from gateway.payload.body.response import Response
from gateway.payload.negotiation import media_types
from gateway.payload.negotiation.accept import best_charset

SEARCH_KEYS = "{attribute}"
"""Stands for any attribute, among the parameters of a route."""

_ANONYMIZE = "anonymize"
_LISTS = frozenset({"accept", "charset", "contentType"})
_OF_PICTURES = """annotation columns frameNumber iccprofile imageAnnotation presentationSeriesUID
    presentationUID region rows viewport window windowCenter windowWidth"""
# The media types that a parameter has an effect on. The others apply to every type.
_APPLIES_TO: dict[str, Collection[str]] = {
    **dict.fromkeys(_OF_PICTURES.split(), MEDIA_TYPES),
    **dict.fromkeys(("quality", "imageQuality"), ("image/jpeg",)),
    "transferSyntax": (media_types.DICOM,),
}


def refuse_anonymize(query: MultiMapping[str]) -> None:
    """Raise for `anonymize`, since a client that overlooked a Warning would pass names on."""
    if any(name.lower() == _ANONYMIZE and value != "no" for name, value in query.items()):
        raise NotAcceptable("The gateway doesn't anonymize. Ask without that parameter.")


def notices(
    query: MultiMapping[str], known: Collection[str], response: Response
) -> Iterator[Notice]:
    """Yield a notice for each reason to ignore parameters. `known` are those of the route."""
    given = [name for name in dict.fromkeys(query) if name != _ANONYMIZE]
    taken = [name for name in given if name in known]
    unused = [name for name in taken if not _applies(name, query, response)]
    unknown, repeated = [], []
    if SEARCH_KEYS not in known:
        unknown = [name for name in given if name not in known]
        repeated = [name for name in taken if name not in _LISTS and len({*query.getall(name)}) > 1]
    for code, names in (
        (Code.PARAMETERS_UNKNOWN, unknown),
        (Code.PARAMETERS_UNUSED, unused),
        (Code.PARAMETERS_REPEATED, repeated),
    ):
        if names:
            yield Notice(code, names=tuple(names))


def _applies(name: str, query: MultiMapping[str], response: Response) -> bool:
    if name == "charset":
        names = ",".join(query.getall(name))
        return names in ("", "*") or (best_charset(names) or names) == response.charset
    if name not in _APPLIES_TO:
        return True
    outer = media_types.parse(response.content_type)
    return outer.parameters.get("type", outer.name) in _APPLIES_TO[name]
