"""DIMSE status codes and their meanings (PS3.7 annex C, PS3.4 B.2.3 and C.4).

STOW-RS reports the same codes as its warning and failure reasons (PS3.18 annex I).
"""

import re

SUCCESS = 0x0000
CANCELLED = 0xFE00
MATCH_PENDING = 0xFF00
MATCH_PENDING_WITHOUT_OPTIONAL_KEYS = 0xFF01
PENDING = (MATCH_PENDING, MATCH_PENDING_WITHOUT_OPTIONAL_KEYS)

# Warnings
OPTIONAL_ATTRIBUTES_NOT_SUPPORTED = 0x0001
ATTRIBUTE_LIST_ERROR = 0x0107
ATTRIBUTE_VALUE_OUT_OF_RANGE = 0x0116
SUB_OPERATIONS_WITH_FAILURES = 0xB000
MATCH_LIMIT_REACHED = 0xB001

# Failures
PROCESSING_FAILURE = 0x0110
DUPLICATE_SOP_INSTANCE = 0x0111
INVALID_SOP_INSTANCE = 0x0117
SOP_CLASS_NOT_SUPPORTED = 0x0122
NOT_AUTHORIZED = 0x0124
OUT_OF_RESOURCES = 0xA700
UNABLE_TO_PERFORM_SUB_OPERATIONS = 0xA702
MOVE_DESTINATION_UNKNOWN = 0xA801
CANNOT_UNDERSTAND = 0xC000
TRANSFER_SYNTAX_NOT_SUPPORTED = 0xC122

_GENERAL_WARNINGS = (
    OPTIONAL_ATTRIBUTES_NOT_SUPPORTED,
    ATTRIBUTE_LIST_ERROR,
    ATTRIBUTE_VALUE_OUT_OF_RANGE,
)
_SEE_LOG = "Its log may tell why."
# An X stands for any digit, and the first match wins.
_MEANINGS = {
    "0000": ("success", ""),
    "0110": ("processing failed", _SEE_LOG),
    "0111": ("it already has this instance", ""),
    "0117": ("the SOP Instance UID is not valid", ""),
    "0122": ("the SOP class is not supported", "Enable that class in the PACS."),
    "0124": ("not authorized", "Give the gateway's AE title this right in the PACS."),
    "0211": ("the operation is not supported", "Enable it for the gateway's AE title."),
    "A702": (
        "it could not send the instances",
        "Check that it may send their SOP classes and transfer syntaxes and, for C-MOVE, "
        "that it can reach {destination}.",
    ),
    "A7XX": ("it is out of resources", "Narrow the request, or try again later."),
    "A801": ("the move destination is unknown", "Register {destination} in the PACS."),
    "A9XX": ("the data doesn't match the SOP class", "It may lack this level or one of the keys."),
    "B000": ("some instances failed, or values were changed", _SEE_LOG),
    "B001": ("it reached its limit on matches", "Narrow the search."),
    "B006": ("it discarded some elements", ""),
    "B007": ("it stored a data set that doesn't match its SOP class", ""),
    "CXXX": ("it could not process the request", _SEE_LOG),
    "FE00": ("the operation was cancelled", ""),
    "FF0X": ("the operation is under way", ""),
}
# Comments cite what they are about: UIDs, numbers, names, paths and values in quotes.
_CITED = re.compile(r"""\[.*?(\]|$)|".*?("|$)|(?<!\w)'.*?('|$)|\S*(\d\.\d|\d{4}|[=^/\\])\S*""")


def is_warning(status: int) -> bool:
    """Return whether the operation was carried out, though not quite as asked."""
    return status in _GENERAL_WARNINGS or status >> 12 == 0xB


def is_stored(status: int) -> bool:
    """Return whether a C-STORE with this status stored its instance."""
    return status == SUCCESS or is_warning(status)


def is_out_of_resources(status: int) -> bool:
    """Return whether a status is in the range A7xx, "Refused: Out of Resources"."""
    return status >> 8 == OUT_OF_RESOURCES >> 8


def explain(
    status: int, comment: str = "", *, destination: tuple[str, str, int] | None = None
) -> str:
    """Say what a status means and what to do. `destination` is our AE title, host and port."""
    code = f"{status:04X}"
    meaning, fix = next(
        (texts for mask, texts in _MEANINGS.items() if re.match(mask.replace("X", "."), code)),
        ("a warning" if is_warning(status) else "a failure", _SEE_LOG),
    )
    where = "the gateway's AE title, host and move port"
    if destination:
        where = "AE title {} at host {}, port {}".format(*destination)
    said = _CITED.sub("...", "".join(filter(str.isprintable, comment[:200])))
    sentences = (
        f"The PACS answered {code}: {meaning}.",
        f'It said: "{said}".' if said else "",
        fix.format(destination=where),
    )
    return " ".join(filter(None, sentences))
