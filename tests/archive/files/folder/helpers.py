"""What the tests of a folder ask of a gateway."""

from tests.support.gateway import eventually
from tests.support.instances import to_bytes


def values(reply, tag="00080018"):
    """Return the sorted values of one attribute in a search's results or in metadata."""
    assert reply.status in (200, 204), reply.body
    return sorted(r[tag]["Value"][0] for r in reply.json) if reply.status == 200 else []


def uids(instances):
    return sorted(ds.SOPInstanceUID for ds in instances)


def write(directory, instances):
    directory.mkdir(parents=True, exist_ok=True)
    for ds in instances:
        (directory / ds.SOPInstanceUID).write_bytes(to_bytes(ds))
    return directory


async def until_listed(gateway, *instances):
    """Wait until a search finds just these instances, and has no warning."""

    async def listed():
        reply = await gateway.get("/instances")
        is_sure = reply.status < 300 and "Warning" not in reply.headers
        return is_sure and values(reply) == uids(instances)

    await eventually(listed)


async def until_status(gateway, path, status):
    async def reached():
        return (await gateway.get(path)).status == status

    await eventually(reached)
