"""What a union answers while all its archives are up."""

import os
import time
from copy import deepcopy

import pytest

from tests.support.gateway import OCTETS, eventually
from tests.support.hospital import rejection_note
from tests.support.instances import SERIES, STUDY, dataset, image, path_of, to_bytes
from tests.support.union import KINDS, folder, pacs, values_of, warnings_of

STUDY_PATH = f"/studies/{STUDY}"


def with_pixels(instance, pixels):
    other = deepcopy(instance)
    other.PixelData = pixels
    return other


@pytest.mark.parametrize(
    ("first", "second"), [("folder", "pacs"), ("pacs", "bucket"), ("bucket", "folder")]
)
async def test_a_split_study_is_whole_and_a_shared_instance_is_the_firsts(
    serve_members, first, second
):
    shared, left, right = image(b"1111"), image(b"2222"), image(b"3333")
    gateway = await serve_members(
        {"a": KINDS[first](shared, left), "b": KINDS[second](with_pixels(shared, b"9999"), right)}
    )

    frames = [await gateway.get(f"{path_of(i)}/frames/1", OCTETS) for i in (right, shared, left)]
    study = await gateway.get(STUDY_PATH, OCTETS)
    models = (await gateway.get(f"{STUDY_PATH}/metadata")).json
    values = [await gateway.get(model["7FE00010"]["BulkDataURI"], OCTETS) for model in models]

    assert [frame.bodies for frame in frames] == [[b"3333"], [b"1111"], [b"2222"]]
    assert sorted(study.bodies) == [b"1111", b"2222", b"3333"]
    assert sorted(value.bodies[0] for value in values) == [b"1111", b"2222", b"3333"]
    assert "archive" not in warnings_of(study).lower()


async def test_copies_of_one_size_and_time_in_two_folders_never_share_a_uri(serve_members):
    instance = image(b"1111")
    gateway = await serve_members(
        {"a": folder(instance), "b": folder(with_pixels(instance, b"9999"))}
    )
    files = [next(gateway.peers[name].iterdir()) for name in "ab"]
    for file in files:
        os.utime(file, ns=(10**18, 10**18))
    await gateway.get(STUDY_PATH)  # A retrieve checks the files against the indexes.
    uri = (await gateway.metadata(path_of(instance)))["7FE00010"]["BulkDataURI"]
    assert (await gateway.get(uri, OCTETS)).bodies == [b"1111"]

    files[0].unlink()

    async def is_the_seconds():
        reply = await gateway.get(f"{path_of(instance)}/frames/1", OCTETS)
        return reply.status == 200 and reply.bodies == [b"9999"]

    await eventually(is_the_seconds)
    assert (await gateway.get(uri, OCTETS)).status == 410


async def test_a_study_of_two_patients_is_refused_and_each_finds_their_own_part(serve_members):
    ours, theirs = image(b"1111"), image(b"2222", PatientID="P2", SeriesInstanceUID="1.2.3.2")
    gateway = await serve_members({"old": pacs(ours), "new": folder(theirs)})

    for path in (STUDY_PATH, f"{STUDY_PATH}/metadata"):
        reply = await gateway.get(path)
        assert (reply.status, reply.json["reason"]) == (409, "several-patients")
    assert len((await gateway.get("/studies")).json) == 2
    for own in ours, theirs:
        [study] = (await gateway.get(f"/studies?PatientID={own.PatientID}")).json
        [found] = (await gateway.get(f"/instances?PatientID={own.PatientID}")).json
        assert values_of(study, "NumberOfStudyRelatedInstances") == [1]
        assert values_of(found, "SOPInstanceUID") == [own.SOPInstanceUID]
        assert (await gateway.get(path_of(own, "series"), OCTETS)).bodies == [own.PixelData]
        assert (await gateway.get(f"{path_of(own)}/frames/1", OCTETS)).bodies == [own.PixelData]


@pytest.mark.parametrize("later", [folder, pacs])
async def test_a_corrected_copy_in_a_later_archive_is_found_and_neither_is_served(
    serve_members, later
):
    old = image(b"1111")
    corrected = image(b"1111", SOPInstanceUID=old.SOPInstanceUID, PatientID="P2")
    gateway = await serve_members({"old": folder(old), "new": later(corrected)})
    if later is pacs:
        gateway.peers["new"].hook = lambda _: time.sleep(
            0.6 * (len(gateway.peers["new"].asked("find")) < 3)
        )

    for path in (path_of(old), f"{path_of(old)}/frames/1", f"{path_of(old)}/metadata", STUDY_PATH):
        assert (await gateway.get(path)).status == 409, path
    assert len((await gateway.get("/instances?PatientID=P2")).json) == 1


async def test_a_rejection_note_in_one_archive_takes_effect_in_another(serve_members):
    first, kept, alone = image(b"1111"), image(b"2222"), image(b"3333", SeriesInstanceUID="1.2.3.2")
    notes = folder(rejection_note(first), rejection_note(alone))
    gateway = await serve_members({"notes": notes, "main": pacs(first, kept, alone)})

    for path in (path_of(first), f"{path_of(first)}/metadata", path_of(alone, "series")):
        assert (await gateway.get(path)).status == 404, path
    assert (await gateway.get(STUDY_PATH, OCTETS)).bodies == [b"2222"]
    assert len((await gateway.get("/series")).json) == 1
    [row] = (await gateway.get("/instances")).json
    assert values_of(row, "SOPInstanceUID") == [kept.SOPInstanceUID]
    for level in ("StudyRelatedSeries", "StudyRelatedInstances", "SeriesRelatedInstances"):
        assert values_of(row, f"NumberOf{level}") == [1]


async def test_one_archive_may_meet_a_key_on_the_study_and_another_on_its_series(serve_members):
    images = dataset(AccessionNumber="A1", Modality="CT")
    note = dataset(SeriesInstanceUID="1.2.3.2", Modality="SEG")
    gateway = await serve_members({"notes": folder(note), "main": pacs(images)})

    [study] = (await gateway.get("/studies?AccessionNumber=A1&ModalitiesInStudy=SEG")).json
    [series] = (await gateway.get("/series?AccessionNumber=A1&Modality=SEG")).json

    assert values_of(study, "AccessionNumber") == ["A1"]
    assert values_of(study, "ModalitiesInStudy") == ["CT", "SEG"]
    assert values_of(series, "SeriesInstanceUID") == ["1.2.3.2"]


@pytest.mark.parametrize(
    "switches",
    [{"counts": False}, {"study_root": False}, {"ignored_keys": ["StudyInstanceUID"]}],
    ids=lambda switches: next(iter(switches)),
)
async def test_a_pacs_that_deviates_is_still_joined(serve_members, switches):
    def study(number):
        return dataset(StudyInstanceUID=f"1.2.{number}", SeriesInstanceUID=f"1.2.{number}.1")

    gateway = await serve_members(
        {"a": folder(study(1), study(2)), "b": pacs(study(2), study(3), switches=switches)}
    )

    rows = (await gateway.get("/studies")).json

    counts = [values_of(row, "NumberOfStudyRelatedInstances") for row in rows]
    assert counts == [[1], [2], [1]]


async def test_a_pacs_that_matches_only_the_first_uid_of_a_list_loses_no_share(serve_members):
    def study(number, modality):
        series = f"1.2.{number}.{len(modality)}"
        return dataset(
            StudyInstanceUID=f"1.2.{number}", SeriesInstanceUID=series, Modality=modality
        )

    def keep_the_first_uid(request):
        if request.verb == "find" and request.identifier["StudyInstanceUID"].VM > 1:
            request.identifier.StudyInstanceUID = request.identifier.StudyInstanceUID[0]

    notes, images = ([study(n, modality) for n in (1, 2, 3)] for modality in ("SEG", "CT"))
    gateway = await serve_members(
        {"notes": folder(*notes), "main": pacs(*images, switches={"hook": keep_the_first_uid})}
    )

    rows = (await gateway.get("/studies?ModalitiesInStudy=SEG")).json

    assert [values_of(row, "ModalitiesInStudy") for row in rows] == [["CT", "SEG"]] * 3


async def test_counts_that_cannot_be_known_are_left_out_with_a_warning(serve_members):
    gateway = await serve_members(
        {"a": folder(dataset()), "b": pacs(dataset(), switches={"image_find": False})}
    )

    reply = await gateway.get("/studies")

    assert not values_of(reply.json[0], "NumberOfStudyRelatedInstances")
    assert "counts were left out" in warnings_of(reply)


async def test_a_pacs_with_more_matches_than_are_held_is_in_order(serve_members, monkeypatch):
    monkeypatch.setattr("gateway.limits.HELD_MATCHES", 3)
    studies = [
        dataset(StudyInstanceUID=f"1.2.{n}", SeriesInstanceUID=f"1.3.{n}", StudyDate=f"202{n}0101")
        for n in range(8)
    ]
    gateway = await serve_members({"a": folder(*studies[5:]), "big": pacs(*studies[:7])})

    reply = await gateway.get("/studies")

    found = [values_of(row, "StudyInstanceUID")[0] for row in reply.json]
    assert (found[::-1], warnings_of(reply)) == ([study.StudyInstanceUID for study in studies], "")


async def test_frames_of_a_later_archive_do_not_each_ask_an_earlier_pacs(serve_members):
    instances = [image(bytes([n]) * 4) for n in range(5)]
    gateway = await serve_members({"main": pacs(), "imports": folder(*instances)})
    await gateway.get(f"{path_of(instances[0])}/frames/1")
    asked = len(gateway.peers["main"].asked("find", "get"))

    replies = [await gateway.get(f"{path_of(i)}/frames/1", OCTETS) for i in instances]

    assert [reply.bodies for reply in replies] == [[i.PixelData] for i in instances]
    assert len(gateway.peers["main"].asked("find", "get")) == asked > 0


async def test_an_archive_that_lacked_a_series_is_asked_before_a_404(serve_members):
    known, new = image(b"1111"), image(b"2222")
    gateway = await serve_members({"main": pacs(), "imports": folder(known)})
    await gateway.get(f"{path_of(known)}/frames/1")

    gateway.peers["main"].add(to_bytes(new))

    assert (await gateway.get(f"{path_of(new)}/frames/1", OCTETS)).bodies == [b"2222"]


async def test_a_token_for_one_study_sees_no_other_in_any_archive(serve_members):
    others = [dataset(StudyInstanceUID=f"1.2.{n}", SeriesInstanceUID=f"1.2.{n}.1") for n in (7, 8)]
    token = "t" * 32
    gateway = await serve_members(
        {"a": folder(dataset(), others[0]), "b": pacs(dataset(), others[1])},
        auth={"tokens": [{"token": token, "studies": [STUDY]}]},
    )
    headers = {"Authorization": f"Bearer {token}"}

    for level, count in (("studies", 1), ("series", 1), ("instances", 2)):
        rows = (await gateway.get(f"/{level}", headers=headers)).json
        assert [values_of(row, "StudyInstanceUID") for row in rows] == [[STUDY]] * count


@pytest.mark.parametrize("kind", KINDS)
async def test_a_store_goes_to_the_writable_archive_and_joins_its_study(serve_members, kind):
    held, note = image(b"1111"), image(b"2222", SeriesInstanceUID="1.2.3.2", Modality="SEG")
    gateway = await serve_members({"notes": KINDS[kind](writable=True), "main": folder(held)})
    before = await gateway.get(f"{STUDY_PATH}/metadata")
    assert (await gateway.get(path_of(note))).status == 404

    assert (await gateway.store(to_bytes(note))).status == 200

    [row] = (await gateway.get("/studies")).json
    assert values_of(row, "ModalitiesInStudy") == ["OT", "SEG"]
    assert values_of(row, "NumberOfStudyRelatedInstances") == [2]
    after = await gateway.get(
        f"{STUDY_PATH}/metadata", headers={"If-None-Match": before.headers["ETag"]}
    )
    assert len(after.json) == 2
    assert (await gateway.get(f"{path_of(note)}/frames/1", OCTETS)).bodies == [b"2222"]
    assert len(list(gateway.peers["main"].rglob("*"))) == 1


@pytest.mark.parametrize("kind", KINDS)
async def test_a_store_cannot_hide_what_another_archive_holds(serve_members, kind):
    held = image(b"1111")
    moved = deepcopy(held)
    moved.SeriesInstanceUID = f"{SERIES}.2"
    gateway = await serve_members({"notes": folder(writable=True), "main": KINDS[kind](held)})

    uploads = with_pixels(held, b"9999"), moved, held
    statuses = [(await gateway.store(to_bytes(upload))).status for upload in uploads]

    assert statuses == [409, 409, 200]
    assert not list(gateway.peers["notes"].rglob("*.dcm"))
    assert (await gateway.get(STUDY_PATH, OCTETS)).bodies == [b"1111"]


async def test_a_union_without_a_writable_archive_refuses_stores(serve_members):
    gateway = await serve_members({"a": folder(), "b": folder()})

    assert (await gateway.store(to_bytes(dataset()))).status == 405
