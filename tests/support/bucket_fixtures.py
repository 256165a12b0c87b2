"""The fixtures of every test that uses a bucket. `tests/conftest.py` loads them."""

import os
from contextlib import AsyncExitStack

import pytest

from tests.support.bucket import aws_environment, running_bucket
from tests.support.instances import PLANTED_NAME, to_bytes


@pytest.fixture
def aws(monkeypatch, tmp_path):
    """Fake keys, in place of whatever this machine has set."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in aws_environment(tmp_path).items():
        monkeypatch.setenv(name, value)


@pytest.fixture
async def new_bucket(aws, timings):
    """Starts empty buckets. A request to one is retried with hardly a pause."""

    async def start(ssl_context=None):
        timings.bucket_retry = 0.001
        timings.bucket_scan_retry = 0.02
        return await stack.enter_async_context(running_bucket(ssl_context))

    async with AsyncExitStack() as stack:
        yield start


@pytest.fixture
def serve_bucket(new_bucket, start):
    """Serves a new bucket of these instances. `s3` adds to its settings."""

    async def serve(*instances, writable=False, s3=None, **settings):
        bucket = await new_bucket()
        for number, instance in enumerate(instances):
            bucket.objects[f"é +/{PLANTED_NAME}-{number:04}.dcm"] = to_bytes(instance)
        archive = {"s3": bucket.settings(**s3 or {}), "writable": writable}
        gateway = await start(archive=archive, **settings)
        gateway.bucket = bucket
        return gateway

    return serve
