"""Fixtures that serve several archives as one."""

from itertools import count

import pytest

from tests.support.instances import PLANTED_NAME, to_bytes
from tests.support.pacs import Pacs


def folder(*instances, **settings):
    """A member for `serve_members`. `settings` are `writable` and `required`."""
    return "folder", instances, settings


def bucket(*instances, **settings):
    """A member for `serve_members`."""
    return "bucket", instances, settings


def pacs(*instances, timeout="30s", switches=None, **settings):
    """A member for `serve_members`. `switches` are those of the test PACS."""
    return "pacs", instances, settings | {"timeout": timeout, "switches": switches or {}}


@pytest.fixture
def serve_members(start, new_bucket, tmp_path, request):
    """Serves members by name. The gateway's `peers` has each one's path, bucket or test PACS."""
    numbers = count()

    async def create(kind, instances, settings):
        if kind == "folder":
            root = tmp_path / f"member-{next(numbers)}"
            root.mkdir()
            for number, instance in enumerate(instances):
                (root / f"{PLANTED_NAME}-{number:04}.dcm").write_bytes(to_bytes(instance))
            return root, {"folder": root, **settings}
        if kind == "bucket":
            peer = await new_bucket()
            for number, instance in enumerate(instances):
                peer.objects[f"{PLANTED_NAME}-{number:04}.dcm"] = to_bytes(instance)
            return peer, {"s3": peer.settings(), **settings}
        peer = Pacs(**settings.pop("switches"))
        peer.start()
        request.addfinalizer(peer.stop)
        for instance in instances:
            peer.add(to_bytes(instance))
        address = {"host": "127.0.0.1", "port": peer.port, "timeout": settings.pop("timeout")}
        return peer, {"pacs": address, **settings}

    async def serve(members, **settings):
        made = {name: await create(*member) for name, member in members.items()}
        sections = {name: section for name, (_, section) in made.items()}
        gateway = await start(archives=sections, **settings)
        await gateway.archive.scanned()
        gateway.peers = {name: peer for name, (peer, _) in made.items()}
        return gateway

    return serve


@pytest.fixture
def serve_union(serve_members):
    """Serves instances that are split between a folder, a bucket and a PACS, which overlap.

    Each has a run of them, so the union lists them in the order given, as other archives do.
    """

    async def serve(*instances, writable=False, **settings):
        middle = len(instances) // 2
        members = {
            "files": folder(*instances[: (middle + 1) // 2], writable=writable),
            "lake": bucket(*instances[middle // 2 : middle + (len(instances) > 2)]),
            "pacs": pacs(*instances[middle:]),
        }
        gateway = await serve_members(members, **settings)
        gateway.pacs = gateway.peers["pacs"]
        return gateway

    return serve
