"""The commands on a bucket, alone and among other archives, run as a user runs them."""

import asyncio
import os
import pty
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from gateway import load_settings
from tests.support.bucket import SECRET_KEY
from tests.support.gateway import COMMAND
from tests.support.instances import dataset, to_bytes


@pytest.fixture
async def bucket(new_bucket, monkeypatch):
    bucket = await new_bucket()
    bucket.objects = {"ct/a": to_bytes(dataset()), "ct/cold é": b"unknown", "mr/a": b"elsewhere"}
    bucket.archived = {"ct/cold é"}
    monkeypatch.setenv("AWS_ENDPOINT_URL", bucket.endpoint)
    return bucket


@pytest.fixture
def run(tmp_path, bucket):
    async def run(*arguments, stderr=subprocess.PIPE):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "TERM": "xterm"}
        environment["PYTHONPATH"] = str(Path(__file__).parents[2])  # Not another installed copy.
        options = {"stdout": subprocess.PIPE, "stderr": stderr, "text": True, "timeout": 60}
        command = [*COMMAND, *arguments]
        return await asyncio.to_thread(
            subprocess.run, command, env=environment, cwd=tmp_path, **options
        )

    return run


@pytest.fixture
def union(tmp_path):
    """The name of a file that names two buckets and a folder. The server lacks the first bucket."""
    (tmp_path / "notes").mkdir()
    archives = {
        "lost": {"s3": {"bucket": "absent"}},
        "notes": {"folder": "notes", "writable": True},
        "lake": {"s3": {"bucket": "images", "prefix": "ct"}},
    }
    (tmp_path / "union.yaml").write_text(yaml.safe_dump({"archives": archives}, sort_keys=False))
    return "union.yaml"


@pytest.mark.slow
async def test_index_shows_a_bar_and_lists_each_skipped_object(run):
    screen, terminal = pty.openpty()

    result = await run("index", "s3://images/ct", stderr=terminal)

    os.close(terminal)
    with suppress(OSError), open(screen, "rb", buffering=0) as shown:
        text = shown.read(4096)
    assert b"Indexing" in text
    assert result.stdout.splitlines() == [
        "cold é: It is in an archive storage class. Restore it.",
        "Indexed: 1 instance in 1 study. Skipped: 1 file. Repeated: 0 files.",
    ]


@pytest.mark.slow
async def test_index_goes_through_every_archive_and_names_one_that_fails(run, union):
    result = await run("index", "--config", union)

    assert [line.split(": ")[:2] for line in result.stdout.splitlines()] == [
        ["notes", "Indexed"],
        ["lake", "cold é"],
        ["lake", "Indexed"],
    ]
    assert result.returncode == 1
    assert "lost: The server has no bucket of this name" in result.stderr


@pytest.mark.slow
async def test_doctor_goes_through_every_archive_and_names_one_that_fails(run, union):
    result = await run("doctor", "--config", union)

    assert result.returncode == 1
    assert all(f"Archive {name}" in result.stdout for name in ("lost", "notes", "lake"))
    assert "`lost` can't be served yet" in result.stdout


async def test_doctor_prints_settings_that_load_and_hold_no_secret(run, bucket, tmp_path):
    (tmp_path / "notes").mkdir()
    bucket.region = "eu-west-3"

    result = await run("doctor", "s3://images/ct", "notes")

    assert result.returncode == 0
    lake, notes = load_settings(yaml.safe_load(result.stdout)).archives.values()
    assert (lake.s3.prefix, lake.s3.region) == ("ct/", "eu-west-3")
    assert (lake.s3.endpoint, notes.folder.name) == (bucket.endpoint, "notes")
    assert SECRET_KEY not in result.stdout
