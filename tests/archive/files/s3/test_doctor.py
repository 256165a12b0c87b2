"""What `doctor` finds out about a bucket."""

import socket

import pytest

from gateway.archive.files.s3.doctor import BucketProbe
from gateway.config.s3 import S3
from gateway.timings import Timings
from tests.support.bucket import ACCESS_KEY
from tests.support.instances import PLANTED_NAME, dataset, to_bytes

CASES = {
    "unknown key": ({"secrets": {}}, "list", "failed", "doesn't know the access key"),
    "wrong secret": ({"secrets": {ACCESS_KEY: "x"}}, "list", "failed", "secret key doesn't fit"),
    "old token": ({"down": (400, "ExpiredToken")}, "list", "failed", "Renew the credentials"),
    "region": ({"region": "eu-west-3"}, "list", "failed", "is in the region eu-west-3"),
    "clock": ({"down": (403, "RequestTimeTooSkewed")}, "list", "failed", "clock differs"),
    "bucket": ({"down": (404, "NoSuchBucket")}, "list", "failed", "Check s3.bucket"),
    "no listing": ({"denied": {"list"}}, "list", "failed", "s3:ListBucket"),
    "no reading": ({"denied": {"get"}}, "read", "failed", "s3:GetObject"),
    "no writing": ({"denied": {"put"}}, "store", "failed", "s3:PutObject"),
    "archived": ({"archived": {PLANTED_NAME}}, "read", "warning", "Restore it"),
    "order": ({"ignored": {"order"}}, "list", "warning", "order of keys"),
    "Range": ({"ignored": {"Range"}}, "range", "warning", "ignores Range"),
    "If-Match": ({"ignored": {"If-Match"}}, "if-match", "warning", "ignores If-Match"),
    "overwrites": ({"ignored": {"If-None-Match"}}, "store", "failed", "could replace"),
    "in parts": ({"ignored": {"If-None-Match on complete"}}, "store", "failed", "could replace"),
}


@pytest.fixture
async def bucket(new_bucket):
    bucket = await new_bucket()
    bucket.objects = {name: to_bytes(dataset()) for name in ("other", PLANTED_NAME)}
    return bucket


async def findings(settings, *, writable=True):
    """The checks that are not ok, and the settings that work."""
    probe = BucketProbe(S3(**settings), Timings(bucket_retry=0.001), writable=writable)
    return [check async for check in probe.checks() if check.verdict != "ok"], probe.working


@pytest.mark.parametrize(("state", "name", "verdict", "advice"), CASES.values(), ids=CASES)
async def test_each_fault_has_its_own_finding(bucket, state, name, verdict, advice):
    vars(bucket).update(state)
    before = dict(bucket.objects)

    [check], working = await findings(bucket.settings(region="us-east-1"))

    assert (check.name, check.verdict, working is None) == (name, verdict, verdict == "failed")
    assert advice in check.detail
    assert PLANTED_NAME not in check.detail
    assert (bucket.objects, bucket.uploads) == (before, {})


async def test_it_finds_the_region_and_writes_nothing_unless_writable(bucket):
    bucket.region = "eu-west-3"

    [check], working = await findings(bucket.settings(), writable=False)

    assert (check.name, check.verdict, working.region) == ("store", "skipped", "eu-west-3")
    assert {asked.operation for asked in bucket.asked} == {"list", "get"}


async def test_a_server_that_is_not_listening_is_told_apart(bucket):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        endpoint = f"http://127.0.0.1:{closed.getsockname()[1]}"

        [check], _ = await findings(bucket.settings(endpoint=endpoint))

    assert "can't connect" in check.detail
