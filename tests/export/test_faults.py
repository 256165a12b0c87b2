"""`pull` from services that fail or deviate: it ends whole, or says that it has not."""

import json

import pytest

from gateway.errors import SetupError
from tests.support.export import by_path, files_in, manifest_of, proxy_of, pulled, scans
from tests.support.peers import free_ports
from tests.support.union import folder, pacs, take_down

FILES = scans("A", "1.1", instances=3)
OTHER = scans("B", "1.2", series=1, instances=1)


@pytest.fixture
async def service(serve_folder):
    return (await serve_folder(*FILES, *OTHER)).url


def with_results(change):
    """Changes the results of every search."""

    def changed(answer):
        if not answer.is_retrieve and answer.status == 200:
            answer.body = json.dumps(change(json.loads(answer.body), answer.request)).encode()

    return changed


def busy_at_first():
    seen = set()

    def change(answer):
        if answer.request.path_qs not in seen:
            answer.status, answer.body = 503, b"Busy"
        seen.add(answer.request.path_qs)

    return change


def cuts_series_short(answer):
    if answer.is_retrieve and "/instances/" not in answer.request.path:
        answer.body = answer.body[: len(answer.body) // 2]


def refuses_the_wildcard(answer):
    if "transfer-syntax=*" in answer.request.headers["Accept"]:
        answer.status = 406


def refuses_long_pages(answer):
    if int(answer.request.query.get("limit", 0)) > 200:
        answer.status = 400


def has_no_counts(results, _):
    return [{tag: v for tag, v in each.items() if not tag.startswith("002012")} for each in results]


DEVIATIONS = {
    "busy at first": {"change": busy_at_first()},
    "cuts a series short, with a clean end": {"change": cuts_series_short},
    "refuses transfer-syntax=*": {"change": refuses_the_wildcard},
    "refuses long pages": {"change": refuses_long_pages},
    "shortens pages silently": {"change": with_results(lambda results, _: results[:1])},
    "has no counts": {"change": with_results(has_no_counts)},
    "ignores paging": {"change": with_results(has_no_counts), "without": ["limit", "offset"]},
    "ignores the key": {"without": ["PatientID"]},
}


@pytest.mark.parametrize("deviation", DEVIATIONS)
async def test_a_service_that_deviates_still_gives_exactly_the_selection(service, out, deviation):
    async with proxy_of(service, **DEVIATIONS[deviation]) as proxy:
        report, said = await pulled(proxy.url, out, match=["PatientID=A"])

    assert (report.is_complete, report.fetched) == (True, 6), said
    assert files_in(out) == by_path(FILES)


def hides_an_instance(results, request):
    return [each for each in results if each.get("00200013", {}).get("Value") != [2]]


def hides_a_series(results, request):
    return [each for each in results if each.get("0020000E", {}).get("Value") != ["1.1.2"]]


def warns(answer):
    answer.headers["Warning"] = '299 host: "One of our disks is away"'


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_results(hides_an_instance), "lists 2 instances, but should have at least 3"),
        (with_results(hides_a_series), "lists 1 series, but should have at least 2"),
        (warns, "One of our disks is away"),
    ],
)
async def test_a_listing_that_may_be_short_is_a_problem(service, out, change, message):
    async with proxy_of(service, change) as proxy:
        report, said = await pulled(proxy.url, out, match=["PatientID=A"])

    assert (report.is_complete, message in said) == (False, True), said


async def test_pages_that_never_advance_are_a_problem(service, out, monkeypatch):
    monkeypatch.setattr("gateway.export.qido.PAGE", 1)

    async with proxy_of(service, without=["offset"]) as proxy:
        report, said = await pulled(proxy.url, out)

    assert (report.is_complete, "pages repeat results" in said) == (False, True)


def part_of(file):
    return b"--B\r\nContent-Type: application/dicom\r\n\r\n" + file + b"\r\n--B--"


@pytest.mark.parametrize(
    "body",
    [
        part_of(FILES[0][:-10]),
        part_of(FILES[0])[:-7],
        part_of(OTHER[0]),
        part_of(b"<html>Sign in</html>"),
        b"--B--",
        b"",
    ],
    ids=["cut pixels", "no last boundary", "another instance", "not DICOM", "no part", "nothing"],
)
async def test_an_answer_that_is_not_the_whole_instance_leaves_no_file(service, out, body):
    def change(answer):
        if answer.is_retrieve:
            answer.headers["Content-Type"], answer.body = "multipart/related; boundary=B", body

    async with proxy_of(service, change) as proxy:
        report, _ = await pulled(proxy.url, out, match=["PatientID=A", "InstanceNumber=1"])

    assert (report.missing, files_in(out)) == (1, {})
    assert [(row["path"], row["status"]) for row in manifest_of(out)] == [("", "missing")]


@pytest.mark.parametrize(
    "body",
    [
        b"<html>Sign in</html>",
        b'{"studies": []}',
        b"[1]",
        b'[{"0020000D": {"vr": "UI", "Value": "1.1"}}]',
        b'[{"0020000D": {"vr": "UI", "Value": ["../../etc"]}}]',
        b'[{"0020000D": {"vr": "UI", "Value": [".."]}}]',
        b'[{"0020000D": {"vr": "UI", "Value": ["1.1"]}}]',
    ],
)
async def test_a_search_that_cannot_be_trusted_ends_the_run(service, out, body):
    async with proxy_of(service, lambda answer: setattr(answer, "body", body)) as proxy:
        with pytest.raises(SetupError, match="the search failed"):
            await pulled(proxy.url, out, match=["PatientID=A"])

    assert (list(out.iterdir()), proxy.retrieves) == ([], [])


async def test_a_name_in_the_place_of_a_sequence_matches_nothing(service, out):
    key = "RequestAttributesSequence.RequestedProcedureID"
    wrong = {"00400275": {"vr": "PN", "Value": [{"00401001": "R"}]}}
    change = with_results(lambda results, _: [each | wrong for each in results])

    async with proxy_of(service, change, without=[key]) as proxy:
        report, said = await pulled(proxy.url, out, match=[f"{key}=R"])

    assert (report.fetched, proxy.retrieves) == (0, []), said


async def test_a_service_that_is_down_ends_the_run(out):
    [port] = free_ports(1)

    with pytest.raises(SetupError, match=f"Can't connect to 127.0.0.1:{port}"):
        await pulled(f"http://127.0.0.1:{port}", out)


async def test_the_token_does_not_follow_a_redirect_to_another_origin(service, out):
    def redirect(answer):
        answer.status, answer.headers["Location"] = 307, other.url + answer.request.path_qs

    async with proxy_of(service) as other, proxy_of(service, redirect) as proxy:
        await pulled(proxy.url, out, match=["PatientID=B"], token="secret")

    assert files_in(out) == by_path(OTHER)
    assert {each.request.headers.get("Authorization") for each in proxy.passed} == {"Bearer secret"}
    assert {each.request.headers.get("Authorization") for each in other.passed} == {None}


@pytest.mark.parametrize("name", ["withheld-cases", "only-literal-matching", "other"])
async def test_an_archive_that_is_down_is_a_problem_whatever_its_name(
    serve_members, tmp_path, name
):
    gateway = await serve_members({"main": folder(*FILES), name: pacs(*OTHER, required=False)})
    await take_down(gateway, name)

    report, said = await pulled(gateway.url, tmp_path / "out", retries=0)

    assert (report.is_complete, f"Archive {name}: " in said) == (False, True)


@pytest.mark.parametrize(
    ("text", "is_complete"),
    [
        ("There are 5 additional results that can be requested", True),
        ("Instances were withheld [withheld]", True),
        ("Results were withheld, because a disk is away", False),
        ("A disk is away, so there are no additional results that can be requested", False),
        ("Something new [a-code-from-a-later-release]", False),
    ],
)
async def test_a_warning_counts_by_its_code_and_not_by_its_words(
    service, tmp_path, text, is_complete
):
    def warn(answer):
        if answer.request.query.get("offset") == "0":
            answer.headers["Warning"] = f"299 http://host: {text}"

    async with proxy_of(service, warn) as proxy:
        report, _ = await pulled(proxy.url, tmp_path / "out")

    assert report.is_complete is is_complete
