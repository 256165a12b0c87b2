"""The `pseudonyms` command."""

from pathlib import Path

import click

from gateway.config import Settings
from gateway.dicom.deidentify.pseudonyms import Pseudonyms
from gateway.errors import SetupError
from gateway.selection import Row, csv_line, read_list

_ISSUER = "IssuerOfPatientID"
_TRANSLATED = "PatientID", "StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"
_NO_ISSUERS = (
    "The list has no IssuerOfPatientID. If the instances have an issuer, add that column: "
    "the pseudonyms depend on it."
)


def print_pseudonyms(file: Path, settings: Settings, *, only: bool) -> None:
    """Print a list's IDs and UIDs with their pseudonyms as CSV, or `only` the pseudonyms."""
    if not settings.deidentify:
        raise SetupError("The settings have no deidentify section. Name the view's with --config.")
    pseudonyms, rows = Pseudonyms(settings.deidentify.read_key()), read_list(file).rows
    given = {keyword for row in rows for keyword in row.keys}
    if not (translated := [keyword for keyword in _TRANSLATED if keyword in given]):
        raise SetupError(f"{file} has no column that has a pseudonym: {', '.join(_TRANSLATED)}.")
    real = [] if only else [keyword for keyword in (*translated, _ISSUER) if keyword in given]
    # With these headings, the output is a list that `pull` can use against the view.
    lines = [csv_line([*(f"Real{keyword}" for keyword in real), *translated])]
    for row in rows:
        cells = [_pseudonym(pseudonyms, row, keyword) for keyword in translated]
        if not any(cells):
            raise SetupError(f"{file}: Line {row.line} has no {' or '.join(translated)}.")
        lines.append(csv_line([*(row.keys.get(keyword, "") for keyword in real), *cells]))
    click.echo("".join(lines).encode(), nl=False)
    if "PatientID" in given and _ISSUER not in given:
        click.echo(_NO_ISSUERS, err=True)


def _pseudonym(pseudonyms: Pseudonyms, row: Row, keyword: str) -> str:
    if not (real := row.keys.get(keyword)):
        return ""
    if keyword == "PatientID":
        return pseudonyms.patient(real, row.keys.get(_ISSUER, "")).pseudonym
    return pseudonyms.uid(real)
