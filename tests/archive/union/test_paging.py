"""For random archives that overlap, the pages of any search are exactly the union, once each."""

import random
from copy import deepcopy
from urllib.parse import urlencode

import pytest

from tests.support.instances import dataset
from tests.support.union import KINDS, folder, pacs, values_of, warnings_of

UIDS = ["StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"]
LEVELS = ["studies", "series", "instances"]
DATES = ["20240101", "20240102", "20250607", ""]
TIMES = ["0900", "090000", "181500", ""]
MODALITIES = ["CT", "MR", "SEG"]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """Makes a few studies enough to cross the boundary between two batches."""
    monkeypatch.setattr("gateway.archive.union.studies._SMALLEST_BATCH", 3)
    monkeypatch.setattr("gateway.archive.union.studies._LARGEST_BATCH", 4)


def random_instances(pick):
    instances = []
    for study in pick.sample(range(1, 200), 7):
        shared = {
            "StudyInstanceUID": f"1.2.{study}",
            "PatientID": pick.choice("AB"),
            "StudyDate": pick.choice(DATES),
            "StudyTime": pick.choice(TIMES),
        }
        for series in range(pick.randint(1, 2)):
            of_series = {
                "SeriesInstanceUID": f"1.2.{study}.{series}",
                "SeriesNumber": pick.randint(1, 2),
                "Modality": pick.choice(MODALITIES),
            }
            for _ in range(pick.randint(1, 2)):
                instances.append(dataset(**shared, **of_series, InstanceNumber=pick.randint(1, 2)))
    return instances


def random_shares(pick, instances, count):
    """Each instance goes to one archive or to several."""
    shares = [[] for _ in range(count)]
    for instance in instances:
        for share in pick.sample(shares, pick.choice([1, 1, 2, count])):
            share.append(deepcopy(instance))
    return shares


def random_keys(pick, instances, depth):
    model = pick.choice(instances)
    some = {model.StudyInstanceUID, *(i.StudyInstanceUID for i in pick.sample(instances, 5))}
    keys = [
        ("PatientID", model.PatientID),
        ("StudyDate", model.StudyDate or DATES[0]),
        ("StudyInstanceUID", ",".join(sorted(some))),
        ("ModalitiesInStudy", model.Modality),
        ("Modality", model.Modality),
        ("InstanceNumber", str(model.InstanceNumber)),
    ]
    return dict(pick.sample(keys[: 4 + depth], pick.randint(0, 2)))


def identity(instance, depth):
    return tuple(instance.get(keyword) for keyword in UIDS[: depth + 1])


def within(instances, uids):
    return [instance for instance in instances if identity(instance, len(uids) - 1) == uids]


def expected_matches(instances, keys, depth):
    def meets(instance, keyword, wanted):
        if keyword == "ModalitiesInStudy":
            return wanted in {each.Modality for each in within(instances, identity(instance, 0))}
        return str(instance.get(keyword)) in wanted.split(",")

    matches = (i for i in instances if all(meets(i, *key) for key in keys.items()))
    return {identity(instance, depth) for instance in matches}


def place(row):
    """Sorts the newest study first, then by UID. A missing date or time counts as the earliest."""
    [day], [time] = (values_of(row, keyword) or ["0"] for keyword in ("StudyDate", "StudyTime"))
    return -int(day), -int(time.ljust(6, "0")), values_of(row, "StudyInstanceUID")


async def paged(gateway, depth, keys, size):
    rows = []
    while True:
        query = urlencode(keys | {"limit": size, "offset": len(rows)})
        reply = await gateway.get(f"/{LEVELS[depth]}?{query}")
        assert reply.status in (200, 204), reply.body
        rows += reply.json if reply.body else []
        if "additional results" not in warnings_of(reply):
            assert not warnings_of(reply)
            return rows
        assert len(reply.json) == size


def identities(rows, depth):
    return [tuple(values_of(row, keyword)[0] for keyword in UIDS[: depth + 1]) for row in rows]


@pytest.mark.parametrize("seed", range(3))
async def test_the_pages_of_any_search_are_the_union_once_each(serve_members, seed):
    pick = random.Random(seed)
    instances, kinds = random_instances(pick), pick.sample(list(KINDS), len(KINDS))
    shares = random_shares(pick, instances, len(kinds))
    gateway = await serve_members(
        {kind: KINDS[kind](*share) for kind, share in zip(kinds, shares, strict=True)}
    )

    for depth in (0, 0, 0, 1, 1, 2, 2):
        keys = random_keys(pick, instances, depth)
        rows = await paged(gateway, depth, keys, pick.randint(2, 5) * (depth + 1))

        found = identities(rows, depth)
        assert sorted(found) == sorted(expected_matches(instances, keys, depth)), keys
        assert rows == sorted(rows, key=place), keys
        for uids, row in zip(found, rows, strict=True):
            study, own = within(instances, uids[:1]), within(instances, uids)
            if depth == 0:
                series = {instance.SeriesInstanceUID for instance in study}
                assert values_of(row, "NumberOfStudyRelatedInstances") == [len(study)]
                assert values_of(row, "NumberOfStudyRelatedSeries") == [len(series)]
                assert values_of(row, "ModalitiesInStudy") == sorted({i.Modality for i in study})
            elif depth == 1:
                assert values_of(row, "NumberOfSeriesRelatedInstances") == [len(own)]


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
async def test_times_in_the_old_form_do_not_upset_the_pages(serve_members):
    times = ["1200", "11:30:00", "1100", "10:30:00", "1000", "09:30:00", "0900"]
    studies = [
        dataset(
            StudyInstanceUID=f"1.2.{n}",
            SeriesInstanceUID=f"1.3.{n}",
            StudyDate="20240101",
            StudyTime=time,
        )
        for n, time in enumerate(times)
    ]
    gateway = await serve_members({"a": folder(), "b": pacs(*studies)})

    rows = await paged(gateway, 0, {}, 2)

    assert sorted(identities(rows, 0)) == [(study.StudyInstanceUID,) for study in studies]


@pytest.mark.parametrize("seed", range(3))
async def test_archives_that_disagree_on_dates_still_list_each_study_once(serve_members, seed):
    pick = random.Random(seed)
    instances = random_instances(pick)
    shares = random_shares(pick, instances, 3)
    for share in shares:
        dates = {instance.StudyInstanceUID: pick.choice(DATES) for instance in share}
        for instance in share:
            instance.StudyDate = dates[instance.StudyInstanceUID]
    makers = pick.sample([folder, folder, pacs], 3)
    gateway = await serve_members(
        {f"a{n}": make(*share) for n, (make, share) in enumerate(zip(makers, shares, strict=True))}
    )

    for keys in ({}, {"PatientID": "A"}, {"StudyDate": pick.choice(DATES[:3])}):
        rows = await paged(gateway, 0, keys, pick.randint(1, 3))

        wanted = set().union(*(expected_matches(share, keys, 0) for share in shares))
        assert sorted(identities(rows, 0)) == sorted(wanted), keys
        assert rows == sorted(rows, key=place), keys
