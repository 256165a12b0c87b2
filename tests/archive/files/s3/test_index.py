"""The index of a bucket: what it finds, what it skips, and what outlasts a failure."""

import pytest
from aiohttp import web

from gateway.archive.health import after_first_scan
from tests.archive.files.s3.helpers import count, has_count, key, native, skipped, tiles
from tests.support.gateway import AS_STORED, eventually
from tests.support.instances import STUDY, dataset, encapsulated, image, path_of, to_bytes

OFTEN = {"rescan": "0.05s"}
ODD_KEYS = [
    "a b/c+d.dcm",
    "a b/c d.dcm",
    "Müller/é/画像",
    "100%/a%20b%2Bc",
    "what?#&=;",
    "/leading",
    "two//slashes",
    "dots/../up/./here",
    "<&'\">\\",
    "line\nbreak\x01",
    "a b",
    "ends in a slash/",
    "~" * 1000,
]


@pytest.mark.parametrize("prefix", ["", "lake é+"])
async def test_objects_are_served_under_any_keys_and_from_many_pages(new_bucket, start, prefix):
    bucket, folder = await new_bucket(), prefix and f"{prefix}/"
    bucket.page = 3
    files = {folder + name: to_bytes(image(b"abcd")) for name in ODD_KEYS}
    bucket.objects = files | {f"{folder}marker/": b""}

    gateway = await start(archive={"s3": bucket.settings(prefix=prefix)})

    assert (await gateway.get(f"/studies/{STUDY}", AS_STORED)).bodies == list(files.values())
    assert await skipped(gateway) == {}


@pytest.mark.parametrize("disorder", ["at once", "after some pages"])
async def test_a_server_that_lists_in_no_order_loses_no_object(new_bucket, start, disorder):
    bucket, names = await new_bucket(), sorted(map(str, range(1, 41)), reverse=True)
    bucket.page, bucket.ignored = 5, {"order"}
    if disorder == "after some pages":
        names = sorted(names[:20]) + names[20:]
    bucket.objects = {name: to_bytes(dataset()) for name in names}
    first = await start(archive={"s3": bucket.settings()})
    assert await count(first) == 40

    del bucket.objects["2"]
    second = await start(archive=first.settings.archive, state_dir=first.settings.state_dir)

    await eventually(has_count(second, 39))
    assert len((await second.get(f"/studies/{STUDY}/metadata")).json) == 39
    assert len(bucket.requests("get")) == 40


async def test_too_many_objects_in_no_order_are_refused(new_bucket, start, monkeypatch):
    monkeypatch.setattr("gateway.archive.files.s3.listing.SORTED_IN_MEMORY", 3)
    bucket = await new_bucket()
    bucket.page, bucket.ignored, bucket.objects = 2, {"order"}, dict.fromkeys("dcba", b"text")

    gateway = await start(archive={"s3": bucket.settings()}, wait=False)
    await after_first_scan(gateway.archive.health)

    assert "has more than 3. Serve a part" in (await gateway.get("/studies")).detail


async def test_a_prefix_is_a_folder_and_nothing_outside_it_is_read(new_bucket, start):
    bucket = await new_bucket()
    bucket.objects = {name: to_bytes(dataset()) for name in ("open/a", "open-not/a", "open", "a")}

    gateway = await start(archive={"s3": bucket.settings(prefix="open")})

    assert await count(gateway) == 1
    assert {asked.key for asked in bucket.requests("get")} == {"open/a"}


async def test_a_restart_reads_only_what_has_changed(serve_bucket, start):
    first = await serve_bucket(*(dataset() for _ in range(5)), b"not DICOM")
    bucket = first.bucket
    bucket.objects |= {key(1): to_bytes(dataset()), "new": to_bytes(dataset())}
    del bucket.objects[key(2)]
    bucket.asked.clear()

    second = await start(archive=first.settings.archive, state_dir=first.settings.state_dir)

    await eventually(has_count(second, 5))
    assert sorted(asked.key for asked in bucket.requests("get")) == ["new", key(1)]


async def test_a_rescan_finds_what_others_add_move_and_remove(serve_bucket):
    gateway = await serve_bucket(kept := to_bytes(dataset()), dataset(), s3=OFTEN)
    objects = gateway.bucket.objects

    objects["new"] = to_bytes(dataset())
    await eventually(has_count(gateway, 3))
    objects["moved"] = objects.pop(key(0))
    del objects[key(1)]
    await eventually(has_count(gateway, 2))

    assert (await gateway.get(path_of(kept), AS_STORED)).bodies == [kept]


async def test_an_object_that_has_moved_is_found_without_waiting_for_a_rescan(serve_bucket):
    gateway = await serve_bucket(*(files := [to_bytes(dataset()) for _ in range(2)]))
    gateway.bucket.objects["moved"] = gateway.bucket.objects.pop(key(0))

    assert (await gateway.get(f"/studies/{STUDY}", AS_STORED)).bodies == files


async def test_the_metadata_of_a_deleted_object_is_not_served(serve_bucket):
    gateway = await serve_bucket(ds := dataset(), dataset())
    assert await gateway.metadata(path_of(ds))

    del gateway.bucket.objects[key(0)]

    assert (await gateway.get(f"{path_of(ds)}/metadata")).status == 404


@pytest.mark.parametrize("table", [True, False, None], ids=["offsets", "no offsets", "native"])
@pytest.mark.parametrize("lost", [1, 8, 5000, 300_000])
async def test_an_object_that_is_cut_short_is_skipped_and_its_study_says_so(
    serve_bucket, table, lost
):
    whole = native(1 << 19) if table is None else to_bytes(encapsulated(tiles(150), table=table))
    gateway = await serve_bucket(whole[:-lost], dataset())

    study = await gateway.get(f"/studies/{STUDY}/metadata")

    assert len(study.json) == 1
    assert "left out: 1" in study.headers["Warning"]
    assert "cut short" in (await skipped(gateway))[key(0)]


@pytest.mark.parametrize(("state", "reason"), [("archived", "Restore"), ("forbidden", "GetObject")])
async def test_an_object_that_was_never_readable_may_belong_to_any_study_until_it_is(
    new_bucket, start, state, reason
):
    bucket = await new_bucket()
    bucket.objects = {"a": to_bytes(dataset()), "b": (closed := to_bytes(dataset()))}
    getattr(bucket, state).add("b")
    gateway = await start(archive={"s3": bucket.settings(**OFTEN)})

    assert reason in (await skipped(gateway))["b"]
    for path in ("/studies", f"/studies/{STUDY}/metadata"):
        assert "may be incomplete" in (await gateway.get(path)).headers["Warning"]
    refused = await gateway.get(path_of(closed))
    assert refused.status == 503
    assert reason in refused.detail
    health = gateway.archive.health()
    assert (health.ready, "any study" in health.problem) == (True, True)

    getattr(bucket, state).clear()
    await eventually(has_count(gateway, 2))


@pytest.mark.parametrize(("state", "reason"), [("archived", "Restore"), ("forbidden", "GetObject")])
async def test_an_object_that_becomes_unreadable_is_left_out_of_its_own_study_alone(
    serve_bucket, state, reason
):
    closed, other = image(b"abcd"), dataset(StudyInstanceUID="1.2.4")
    gateway = await serve_bucket(closed, dataset(), other)
    getattr(gateway.bucket, state).add(key(0))

    refused = await gateway.get(f"{path_of(closed)}/frames/1")

    assert refused.status == 503
    assert reason in refused.detail
    assert (await gateway.get(f"/studies/{STUDY}", AS_STORED)).status == 409
    study = await gateway.get(f"/studies/{STUDY}?incomplete=allow", AS_STORED)
    assert (study.status, len(study.parts)) == (206, 1)
    assert "left out: 1" in study.headers["Warning"]
    assert "Warning" not in (await gateway.get("/studies/1.2.4", AS_STORED)).headers


@pytest.mark.parametrize(
    "failure",
    [(503, "SlowDown"), (403, "AccessDenied"), (404, "NoSuchBucket"), (403, "ExpiredToken")],
    ids=lambda failure: failure[1],
)
async def test_a_bucket_that_fails_is_503_and_keeps_its_index(serve_bucket, failure):
    gateway = await serve_bucket(*(files := [image(b"abcd") for _ in range(3)]), s3=OFTEN)
    gateway.bucket.down = failure
    instance = path_of(files[0])

    for path in (f"{instance}/frames/1", f"{instance}/metadata", f"/studies/{STUDY}", "/studies/9"):
        reply = await gateway.get(path)
        assert (reply.status, "Retry-After" in reply.headers) == (503, True)
    assert (await gateway.get("/studies")).status == 503
    await eventually(lambda: not gateway.archive.health().ready)

    gateway.bucket.down = None
    gateway.bucket.asked.clear()
    await eventually(has_count(gateway, 3))
    assert not gateway.bucket.requests("get")


async def test_no_request_waits_for_a_server_that_is_known_to_be_dead(serve_bucket):
    gateway = await serve_bucket(ds := image(b"abcd"))
    gateway.bucket.down = "cut"
    assert (await gateway.get("/studies")).status == 503
    await eventually(lambda: gateway.archive.health().problem)
    gateway.bucket.asked.clear()

    assert (await gateway.get(f"{path_of(ds)}/frames/1")).status == 503

    assert not gateway.bucket.requests("get")
    gateway.bucket.down = None
    await eventually(has_count(gateway, 1))
    assert (await gateway.get(f"{path_of(ds)}/frames/1")).bodies == [b"abcd"]


def listing(text):
    return lambda _: web.Response(text=text, content_type="application/xml")


@pytest.mark.parametrize(
    "text",
    [
        "",
        "<html><body>Please sign in</body></html>",
        "<ListBucketResult><IsTruncated>false",
        "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>",
        "<ListBucketResult><IsTruncated> True </IsTruncated></ListBucketResult>",
        "<ListBucketResult><IsTruncated/></ListBucketResult>",
        "<ListBucketResult><IsTruncated>false</IsTruncated><Contents><Key>a</Key></Contents></ListBucketResult>",
        "<ListBucketResult><IsTruncated>false</IsTruncated><Contents><Size>big</Size></Contents></ListBucketResult>",
        "<ListBucketResult><IsTruncated>false</IsTruncated><Contents><Key><a/></Key><Key/></Contents></ListBucketResult>",
    ],
)
async def test_a_listing_that_makes_no_sense_is_not_taken_for_an_empty_bucket(serve_bucket, text):
    gateway = await serve_bucket(dataset(), s3=OFTEN)
    gateway.bucket.down = listing(text)

    assert "s3.endpoint" in await eventually(lambda: gateway.archive.health().problem)

    gateway.bucket.down = None
    gateway.bucket.asked.clear()
    await eventually(has_count(gateway, 1))
    assert not gateway.bucket.requests("get")


async def test_a_gateway_that_starts_before_its_bucket_says_why_and_then_serves(new_bucket, start):
    bucket = await new_bucket()
    bucket.objects["a"], bucket.denied = to_bytes(dataset()), {"list"}

    gateway = await start(archive={"s3": bucket.settings()}, wait=False)
    await after_first_scan(gateway.archive.health)

    assert "s3:ListBucket" in (await gateway.get("/studies")).detail
    bucket.denied.clear()
    await eventually(has_count(gateway, 1))


async def test_an_idle_gateway_sends_nothing(serve_bucket):
    gateway = await serve_bucket(dataset())
    gateway.bucket.asked.clear()

    for _ in range(20):
        assert (await gateway.get(f"{gateway.root}/readyz")).status == 200

    assert gateway.bucket.asked == []
