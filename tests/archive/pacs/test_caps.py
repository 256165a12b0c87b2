"""A list that a PACS cuts short is completed, or is an error. It never looks whole."""

import random

import pytest

from gateway.dicom.query import Level
from gateway.errors import ArchiveFault
from tests.archive.pacs.helpers import fetch_all, search
from tests.dimse.helpers import SERIES, STUDY, instance
from tests.support.instances import dataset, to_bytes


def fill(pacs, count, **attributes):
    """Replace what the PACS holds by studies. An attribute may be a function of the number."""
    pacs.instances.clear()
    for n in range(count):
        own = {
            "StudyInstanceUID": f"2.25.{n}",
            "SeriesInstanceUID": f"2.25.{n}.1",
            "PatientID": f"P{n}",
        }
        given = {name: value(n) if callable(value) else value for name, value in attributes.items()}
        pacs.add(to_bytes(dataset(**own | given)))
    return sorted(f"2.25.{n}" for n in range(count))


def uids(matches, key="0020000D"):
    return [match[key]["Value"][0] for match in matches]


def timed(n):
    return f"{n // 4:02}{n % 4 * 15:02}"


STUDIES = {
    "on many days": {"StudyDate": lambda n: f"{1990 + n}0101"},
    "on one day": {"StudyDate": "20200101", "StudyTime": timed},
    "in one minute": {"StudyDate": "20200101", "StudyTime": "0900"},
    "some without a time": {"StudyDate": "20200101", "StudyTime": lambda n: timed(n) * (n < 23)},
    "some undated": {"StudyDate": lambda n: f"{1990 + n}0101" * (n < 23)},
    "all undated": {},
    "in the future": {"StudyDate": lambda n: f"{2200 + n}0101"},
    "of one patient": {"PatientID": "P", "AccessionNumber": lambda n: f"A{n}"},
    "one without an ID": {
        "StudyDate": lambda n: f"{1990 + n}0101",
        "PatientID": lambda n: f"{n}" * (n > 0),
    },
    "with a rare ID": {"PatientID": lambda n: f"{n}" if n < 25 else "x-ray"},
}


@pytest.mark.parametrize("kind", STUDIES)
async def test_all_studies_come_newest_first_through_a_silent_cap(pacs, open_archive, kind):
    expected = fill(pacs, 26, **STUDIES[kind])
    pacs.max_matches = 20

    found, warnings = await search(await open_archive(), Level.STUDY)

    assert (sorted(uids(found)), warnings) == (expected, [])
    moments = [[m[tag].get("Value", [""])[0] for tag in ("00080020", "00080030")] for m in found]
    assert moments == sorted(moments, reverse=True)


@pytest.mark.parametrize(
    "switches",
    [
        {"refuse_over": 7},
        {"max_matches": 10, "shuffled": random.Random(1)},
        {"max_matches": 10, "ignored_keys": ["StudyDate"]},
        {"max_matches": 10, "study_root": False},
        {"max_matches": 10, "needs_stars": True},
    ],
    ids=lambda switches: list(switches)[-1],
)
async def test_a_cap_is_passed_along_with_other_faults(pacs, open_archive, switches):
    expected = fill(pacs, 14, StudyDate=lambda n: f"{2010 + n}0101" * (n < 12))
    vars(pacs).update(switches)

    assert sorted(uids((await search(await open_archive(), Level.STUDY))[0])) == expected


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
async def test_a_date_that_no_range_matches_comes_with_the_undated(pacs, open_archive):
    fill(pacs, 3, StudyDate=lambda n: ["2021.01.01", "20200101", "20241399"][n])

    found, _ = await search(await open_archive(), Level.STUDY)

    assert uids(found) == ["2.25.1", "2.25.0", "2.25.2"]


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
async def test_studies_that_differ_only_by_uid_are_all_listed_or_an_error(pacs, running):
    expected = fill(pacs, 8, PatientID="P", StudyDate="20200101")
    pacs.max_matches = 5

    async with running(max_results=5) as archive:
        with pytest.raises(ArchiveFault, match="ended a list at 5"):
            await search(archive, Level.STUDY)
        pacs.uid_wildcards = True
        assert sorted(uids((await search(archive, Level.STUDY))[0])) == expected


async def test_a_round_number_of_studies_is_no_error(pacs, open_archive):
    expected = fill(pacs, 10, PatientID="P")

    assert (
        sorted(uids((await search(await open_archive(), Level.STUDY, PatientID="P"))[0]))
        == expected
    )


async def test_a_list_that_is_too_long_to_hold_is_read_again(pacs, open_archive, monkeypatch):
    monkeypatch.setattr("gateway.limits.HELD_MATCHES", 4)
    expected = fill(pacs, 13)
    pacs.shuffled = random.Random(1)

    assert uids((await search(await open_archive(), Level.STUDY))[0]) == expected


async def test_pages_from_a_pacs_whose_order_varies_give_each_study_once(pacs, in_front):
    expected = fill(pacs, 23, StudyDate=lambda n: f"202{n % 3}0101" * (n > 3))
    pacs.shuffled, gateway = random.Random(1), await in_front()

    in_turn = [(await gateway.get(f"/studies?limit=5&offset={n}")).json for n in range(0, 23, 5)]
    backwards = [
        (await gateway.get(f"/studies?limit=5&offset={n}")).json for n in range(20, -1, -5)
    ]

    assert sorted(uid for page in in_turn for uid in uids(page)) == expected
    assert backwards[::-1] == in_turn


def fill_series(pacs, count, number):
    for n in range(count):
        pacs.add(instance(n, rows=1, **({"InstanceNumber": number(n)} if number else {})))


@pytest.mark.parametrize("counts", [True, False], ids=["counted", "uncounted"])
@pytest.mark.parametrize("shuffled", [None, random.Random(1)], ids=["in order", "shuffled"])
async def test_instances_past_a_cap_are_found_by_number(pacs, open_archive, counts, shuffled):
    fill_series(pacs, 26, lambda n: n + 1)
    pacs.max_matches, pacs.counts, pacs.shuffled = 20, counts, shuffled
    archive = await open_archive()

    found, _ = await search(archive, Level.INSTANCE, (STUDY, SERIES))
    [study], _ = await search(archive, Level.STUDY)

    assert uids(found, "00200013") == list(range(1, 27))
    assert study["00201208"]["Value"] == [26]
    assert len(await fetch_all(archive)) == 26


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
@pytest.mark.parametrize("counts", [True, False], ids=["counted", "uncounted"])
async def test_instances_that_no_key_can_reach_are_an_error(pacs, open_archive, counts):
    fill_series(pacs, 103, None)
    pacs.max_matches, pacs.counts = 100, counts
    archive = await open_archive()

    with pytest.raises(ArchiveFault, match="ended a list at 100"):
        await search(archive, Level.INSTANCE, (STUDY, SERIES))
    assert len(await fetch_all(archive)) == len(await fetch_all(archive)) == 103


@pytest.mark.parametrize("number", [None, lambda n: n // 2], ids=["unnumbered", "in pairs"])
async def test_a_series_of_a_round_size_is_whole_without_counts(pacs, open_archive, number):
    fill_series(pacs, 100, number)
    pacs.counts = False

    assert len((await search(await open_archive(), Level.INSTANCE, (STUDY, SERIES)))[0]) == 100


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
async def test_what_arrives_past_a_cap_is_noticed_without_counts(pacs, open_archive):
    fill_series(pacs, 100, lambda n: n + 1)
    pacs.max_matches, pacs.counts, archive = 100, False, await open_archive()
    await fetch_all(archive)

    pacs.add(instance(500, InstanceNumber=500))

    assert len(await fetch_all(archive)) == 101
    with pytest.raises(ArchiveFault, match="ended a list at 100"):
        await search(archive, Level.INSTANCE, (STUDY, SERIES))


async def test_a_patient_with_ten_studies_costs_few_c_finds(pacs, open_archive):
    fill(pacs, 13, PatientID=lambda n: "P" if n < 10 else "Q", AccessionNumber=lambda n: f"A{n}")

    assert len((await search(await open_archive(), Level.STUDY, PatientID="P"))[0]) == 10
    assert len(pacs.asked("find")) == 3


async def test_a_list_that_is_shorter_than_its_count_is_an_error_unless_lists_are_trusted(
    pacs, running
):
    pacs.overcount = 1

    async with running() as archive:
        with pytest.raises(ArchiveFault, match="counts 4 matches here, but lists only 3"):
            await search(archive, Level.INSTANCE, (STUDY, SERIES))
    async with running(verify="list") as archive:
        assert len((await search(archive, Level.INSTANCE, (STUDY, SERIES)))[0]) == 3
