"""Fixtures that serve several archives as one."""

from itertools import count
from pathlib import Path

import pytest
from pydicom.datadict import tag_for_keyword

from gateway.archive.health import after_first_scan
from tests.support.gateway import eventually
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
        await after_first_scan(gateway.archive.health)
        gateway.peers = {name: peer for name, (peer, _) in made.items()}
        return gateway

    return serve


@pytest.fixture
def serve_union(serve_members):
    """Serves instances that are split between a folder, a bucket and a PACS, which overlap.

    Each has a run of them, so the union lists them in the order given, as other archives do. The
    bucket takes longest to start, and is left out where there is only one instance.
    """

    async def serve(*instances, writable=False, **settings):
        middle = len(instances) // 2
        members = {"files": folder(*instances[: (middle + 1) // 2], writable=writable)}
        if middle:
            members["lake"] = bucket(*instances[middle // 2 : middle + (len(instances) > 2)])
        gateway = await serve_members(members | {"pacs": pacs(*instances[middle:])}, **settings)
        gateway.pacs = gateway.peers["pacs"]
        return gateway

    return serve


KINDS = {"folder": folder, "pacs": pacs, "bucket": bucket}


async def take_down(gateway, name):
    """Make a member of any kind fail from now on, and return a function that brings it back."""
    peer = gateway.peers[name]
    if isinstance(peer, Pacs):
        peer.stop()
        return peer.start
    if isinstance(peer, Path):
        away = peer.rename(peer.with_suffix(".unmounted"))
        await eventually(lambda: gateway.archive.health().members[name].problem)
        return lambda: away.rename(peer)
    peer.down = 503, "ServiceUnavailable"
    return lambda: setattr(peer, "down", None)


def warnings_of(reply):
    return " ".join(reply.headers.getall("Warning", ()))


def values_of(row, keyword):
    """The values of an attribute of a search result, or None if it is left out."""
    attribute = row.get(f"{tag_for_keyword(keyword):08X}")
    return attribute and attribute.get("Value", [])
