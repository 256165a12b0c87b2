"""What a request does next, for each kind of evidence."""

import pytest

from gateway.archive.contract import Absent
from gateway.archive.pacs.capabilities import Granularity
from gateway.archive.pacs.query.inventory import Inventory
from gateway.archive.pacs.retrieve.completeness import (
    Done,
    Evidence,
    Fail,
    Miscounted,
    Retry,
    TakeInventory,
    Wait,
    judge,
)
from gateway.archive.pacs.retrieve.job import JobResult
from gateway.dimse.errors import AssociationLost, OperationFailed
from gateway.errors import ArchiveFault, ArchiveTimeout
from gateway.timings import Timings
from tests.archive.pacs.helpers import WHOLE_SERIES, WHOLE_STUDY, target

LIST, INSTANCE, SERIES, STUDY = Granularity
FAILED, UNKNOWN_DESTINATION = OperationFailed("", 0xC000), OperationFailed("", 0xA801)


TIMINGS = Timings(retrieve_retries=(1, 2))


def listing(length, total=None):
    return Inventory([target(number) for number in range(length)], total, listed=length > 0)


def ended(granularity=SERIES, error=None, **flags):
    return JobResult(
        WHOLE_STUDY if granularity is STUDY else WHOLE_SERIES, granularity, error, **flags
    )


def series(**evidence):
    return Evidence(timings=TIMINGS, scope=WHOLE_SERIES, **evidence)


def one(**evidence):
    return Evidence(timings=TIMINGS, scope=target(0), **{"missing": 1} | evidence)


SWEPT_3 = {"found": 3, "swept": 3, "result": ended()}
LISTED_4 = {"count": 4, "inventory": listing(4, 4)}
CONFIRMED = {"inventory": listing(1, 1)}
CASES = {
    "nothing is known yet": (series(count=3), Retry(True, LIST)),
    "a retrieve is under way": (series(count=3, found=2, running=True), Wait()),
    "the count is met, and more may come": (series(count=3, found=3, running=True), Wait()),
    "the count is met by a clean retrieve": (series(count=3, **SWEPT_3), Done()),
    "more came than was counted": (series(count=2, **SWEPT_3), Done()),
    "fewer came than was counted": (series(count=4, **SWEPT_3), TakeInventory()),
    "the list names the rest": (series(missing=1, **LISTED_4, **SWEPT_3), Retry(False, LIST)),
    "the list agrees with the retrieve, and not the count": (series(count=4, inventory=listing(3, 4), **SWEPT_3), Miscounted),
    "too few, and no list": (series(count=4, inventory=listing(0, 4), **SWEPT_3), Retry(True, LIST)),
    "no count, so the list must be seen": (series(**SWEPT_3), TakeInventory()),
    "no count, and the list agrees": (series(inventory=listing(3), **SWEPT_3), Done()),
    "no count and no list": (series(inventory=listing(0), **SWEPT_3), Done()),
    "no count and no list, and a move may go on": (series(inventory=listing(0), draining=True, sweeping=True, found=3), Wait()),
    "no count, and a move may outlast a short list": (series(inventory=listing(3), draining=True, sweeping=True, found=3), Wait()),
    "but it has fallen silent": (series(inventory=listing(3), draining=True, sweeping=True, quiet=True, found=3), Done()),
    "a shortfall under a short list is no miscount": (series(count=4, inventory=listing(2, 4), **SWEPT_3), Retry(True, LIST)),
    "a list alone proves nothing": (series(inventory=listing(3), found=3), Retry(True, LIST)),
    "a list that the announced total confirms": (series(inventory=listing(3), announced=3, found=3, running=True), Done()),
    "a list that the announced total belies": (series(count=3, inventory=listing(3, 3), announced=4, found=3, running=True), Wait()),
    "a whole list needs no whole retrieve": (series(found=4, **LISTED_4), Done()),
    "the count is met, but the retrieve failed": (series(count=3, found=3, result=ended(error=FAILED)), TakeInventory()),
    "a lost link, with a list to go on from": (series(found=2, missing=2, result=ended(error=AssociationLost()), **LISTED_4), Retry(False, LIST)),
    "a lost link, and no whole list": (series(found=2, inventory=listing(0), result=ended(error=AssociationLost(), received=2)), AssociationLost),
    "a lost link before the first instance": (series(count=3, fruitless=1, result=ended(error=AssociationLost())), Retry(True, LIST, 1)),
    "a timeout": (series(found=2, missing=2, result=ended(error=ArchiveTimeout()), **LISTED_4), ArchiveTimeout),
    "an unknown destination": (series(missing=4, fruitless=1, result=ended(error=UNKNOWN_DESTINATION), **LISTED_4), OperationFailed),
    "we stopped it, to give way": (series(count=4, found=2, result=ended(stopped=True)), TakeInventory()),
    "a stop is no setback": (series(missing=4, fruitless=9, result=ended(stopped=True), **LISTED_4), Retry(False, LIST, is_try=False)),
    "a refused series is tried again": (series(missing=4, fruitless=1, result=ended(refused=True), **LISTED_4), Retry(False, LIST, 1)),
    "and then widened": (series(missing=4, fruitless=2, result=ended(refused=True), **LISTED_4), Retry(False, STUDY, 2)),
    "unless series have worked": (series(missing=4, fruitless=2, result=ended(refused=True), proven=frozenset({SERIES}), **LISTED_4), Retry(False, LIST, 2)),
    "success with nothing, every time": (series(missing=4, fruitless=3, result=ended(STUDY, refused=True), **LISTED_4), ArchiveFault),
    "one instance is there": (one(missing=0, found=1), Done()),
    "one instance is not cached": (one(), Retry(False, LIST)),
    "one instance did not come": (one(fruitless=1, result=ended(INSTANCE, refused=True)), TakeInventory()),
    "its list failed, so it goes alone": (one(fruitless=1, result=ended(LIST, FAILED), **CONFIRMED), Retry(False, INSTANCE, 1)),
    "it is refused alone too": (one(fruitless=2, granularity=INSTANCE, result=ended(INSTANCE, refused=True), **CONFIRMED), Retry(False, SERIES, 2)),
    "it is listed, and its series lacks it": (one(fruitless=3, swept=2, result=ended(), **CONFIRMED), ArchiveFault),
    "it can't be listed, and its whole series lacks it": (one(fruitless=3, swept=2, result=ended(), inventory=listing(0, 2)), Absent),
    "it can't be listed, and its series came short": (one(fruitless=3, swept=2, result=ended(), inventory=listing(0, 3)), ArchiveFault),
}  # fmt: skip


@pytest.mark.parametrize(("evidence", "expected"), CASES.values(), ids=CASES)
def test_the_verdict(evidence, expected):
    verdict = judge(evidence)

    if isinstance(expected, type):
        assert (type(verdict), type(verdict.error)) == (Fail, expected)
    else:
        assert (type(verdict), verdict) == (type(expected), expected)
