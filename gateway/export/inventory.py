"""The instances that a selection stands for, found by searching and checked against counts."""

from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from pydicom.datadict import keyword_dict

from gateway.dicom import record
from gateway.dicom.layout import Target
from gateway.dicom.query import Level, Query, levels
from gateway.dicom.query.keys import label_of, matches
from gateway.dicom.record import Record
from gateway.errors import BadRequest, SetupError
from gateway.export.client import Client, Failure
from gateway.export.parallel import in_parallel
from gateway.export.report import Report
from gateway.export.search import search
from gateway.selection import SelectionList

COLUMNS = {
    Level.STUDY: ("PatientID", "AccessionNumber", "StudyDate"),
    Level.SERIES: ("Modality", "SeriesNumber", "SeriesDescription"),
    Level.INSTANCE: ("SOPClassUID", "InstanceNumber"),
}
"""The attributes that an inventory keeps, for the manifest."""

Cells = tuple[str, ...]


class Search(NamedTuple):
    """One search of a selection."""

    subject: str
    """What messages call it."""
    keys: Mapping[str, str]
    must_match: bool


def searches_of(match: Mapping[str, str], listed: SelectionList | None) -> list[Search]:
    """Return the searches of a selection: one for each row of a list, narrowed by `match`."""
    if not listed:
        return [Search("The search", match, must_match=False)]
    searches = []
    for row in listed.rows:
        if both := row.keys.keys() & match.keys():
            raise SetupError(f"Both the list and --match give {min(both)}. Keep one.")
        shown = ", ".join(f"{name}={value}" for name, value in row.keys.items())
        searches.append(Search(f"Line {row.line} ({shown})", {**row.keys, **match}, True))
    return searches


@dataclass(slots=True)
class _Study:
    """A study of which something is selected."""

    uid: str
    cells: Cells
    counted: int | None
    series_counted: int | None
    selected: set[Target] = field(default_factory=set)
    """The study itself, or some of its series and instances."""
    listed: int = 0

    @property
    def is_whole(self) -> bool:
        return Target(self.uid) in self.selected


@dataclass(slots=True)
class Series:
    """A series of which something is selected, and its selected instances."""

    target: Target
    cells: Cells
    """The values of the `COLUMNS` of its study and its own."""
    counted: int | None
    is_whole: bool
    instances: dict[Target, Cells] = field(default_factory=dict)


class Inventory:
    """What some searches select. It holds the studies, and lists their instances in passing."""

    def __init__(self, client: Client, report: Report) -> None:
        self._client = client
        self._report = report
        self._studies: dict[str, _Study] = {}

    async def select(self, searches: Sequence[Search]) -> None:
        """Run the searches. One that fails ends the run if no other has found anything."""
        report = self._report
        report.searches, failures = len(searches), 0
        async with aclosing(in_parallel(self._select, searches, self._client.jobs)) as results:
            async for failed in results:
                report.searches_done += 1
                report.studies = len(self._studies)
                failures += failed
        if failures and not self._studies:
            raise SetupError("Nothing was fetched, because the search failed.")

    async def series(self) -> AsyncGenerator[Series, None]:
        """Yield each selected series with its instances, in the order of their UIDs."""
        studies, jobs = [study for _, study in sorted(self._studies.items())], self._client.jobs

        async def unlisted() -> AsyncGenerator[Series, None]:
            async with aclosing(in_parallel(self._series_of, studies, jobs)) as results:
                async for found in results:
                    self._report.studies_listed += 1
                    for series in found:
                        yield series

        async with (
            aclosing(unlisted()) as found,
            aclosing(in_parallel(self._with_instances, found, jobs)) as listed,
        ):
            async for series in listed:
                yield series
        for study in studies:
            if study.is_whole:
                self._check(f"Study {study.uid}", "instances", study.counted, study.listed)

    async def _select(self, wanted: Search) -> bool:
        """Add the matches of one search, and return whether it failed."""
        query, report, has_matched = _query(wanted.keys), self._report, False
        fields = [*COLUMNS[Level.STUDY], *(label_of(key.path[:1]) for key in query.keys)]
        parameters = {**wanted.keys, "includefield": ",".join(dict.fromkeys(fields))}
        results = search(self._client, report, wanted.subject, query.level, Target(""), parameters)
        try:
            async with aclosing(results):
                async for target, found in results:
                    if _is_match(query, found):
                        self._add(target, found)
                        has_matched = True
                    else:
                        report.note(f"{wanted.subject}: Results that don't match were left out.")
        except Failure as failure:
            report.problem(wanted.subject, str(failure))
            return True
        if wanted.must_match and not has_matched:
            report.problem(wanted.subject, "It matched nothing.")
        return False

    def _add(self, target: Target, found: Record) -> None:
        if not (study := self._studies.get(target.study)):
            counts = levels.STUDY_INSTANCE_COUNT, levels.STUDY_SERIES_COUNT
            instances, series = (_count(found, tag) for tag in counts)
            study = _Study(target.study, _cells(found, Level.STUDY), instances, series)
            self._studies[target.study] = study
        study.selected.add(target)

    async def _series_of(self, study: _Study) -> list[Series]:
        subject, listed = f"Study {study.uid}", []
        for target, found in await self._list(subject, Target(study.uid), study.series_counted):
            cells = study.cells + _cells(found, Level.SERIES)
            is_whole = study.is_whole or target in study.selected
            listed.append(
                Series(target, cells, _count(found, levels.SERIES_INSTANCE_COUNT), is_whole)
            )
        if study.is_whole:
            self._check(subject, "series", study.series_counted or 1, len(listed))
            return listed
        wanted = {target.its_series for target in study.selected}
        listed = [series for series in listed if series.target in wanted]
        self._check(subject, "of the selected series", len(wanted), len(listed))
        return listed

    async def _with_instances(self, series: Series) -> Series:
        study, subject = self._studies[series.target.study], f"Series {series.target.series}"
        for target, found in await self._list(subject, series.target, series.counted):
            if series.is_whole or target in study.selected:
                series.instances[target] = _cells(found, Level.INSTANCE)
        if series.is_whole:
            self._check(subject, "instances", series.counted or 1, len(series.instances))
        else:
            wanted = sum(map(series.target.holds, study.selected))
            self._check(subject, "of the selected instances", wanted, len(series.instances))
        study.listed += len(series.instances)
        self._report.series += 1
        self._report.instances += len(series.instances)
        return series

    async def _list(
        self, subject: str, parent: Target, counted: int | None
    ) -> list[tuple[Target, Record]]:
        """Return the series of a study or the instances of a series, with only what is kept."""
        level, listed = Level.INSTANCE if parent.series else Level.SERIES, []
        tags = [*(keyword_dict[name] for name in COLUMNS[level]), levels.SERIES_INSTANCE_COUNT]
        kept = [record.key(tag) for tag in tags]
        results = search(self._client, self._report, subject, level, parent, {}, counted)
        try:
            async with aclosing(results):
                async for target, found in results:
                    listed.append((target, {name: found[name] for name in kept if name in found}))
        except Failure as failure:
            self._report.problem(subject, str(failure))
        return sorted(listed, key=lambda each: each[0])

    def _check(self, subject: str, things: str, expected: int | None, listed: int) -> None:
        if expected and listed < expected:
            text = f"The service lists {listed} {things}, but should have at least {expected}."
            self._report.problem(subject, text)


def _query(keys: Mapping[str, str]) -> Query:
    """Return the search at the deepest level of its keys, so `Modality=CT` selects only series."""
    try:
        deepest = Query.parse(Level.INSTANCE, (), keys.items())
    except BadRequest as refusal:
        raise SetupError(str(refusal)) from None
    if unusable := keys.keys() - {label_of(key.path) for key in deepest.keys}:
        raise SetupError(f"{min(unusable)} can't be searched by.")
    found = (levels.level_of(key.path[0], Level.STUDY) for key in deepest.keys)
    return Query(max(found, default=Level.STUDY), keys=deepest.keys)


def _is_match(query: Query, found: Record) -> bool:
    """Return whether a result matches. A service that ignores a key would give us everyone."""
    for key in query.keys:
        if key.values and record.key(key.path[0]) not in found:
            raise Failure(f"The service doesn't return {label_of(key.path)}, so it may ignore it.")
    return matches(query.keys, found)


def _cells(found: Record, level: Level) -> Cells:
    return tuple(record.text_of(found, keyword_dict[name]) for name in COLUMNS[level])


def _count(found: Record, tag: int) -> int | None:
    with suppress(ValueError):
        return int(record.text_of(found, tag))
    return None
