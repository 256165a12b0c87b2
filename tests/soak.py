"""Mixed load on both archives, with slow and vanishing readers and a PACS that flaps.

One instance's pixels keep changing, and some requests fall back between Accept types.

Run `python -m tests.soak [--minutes N]`. It fails if a complete answer is wrong, or if anything
that the gateways held has not come back once they are idle.
"""

import argparse
import asyncio
import io
import random
import re
import sys
import tempfile
import time
import zipfile
from collections import Counter
from contextlib import ExitStack, suppress
from hashlib import sha256
from pathlib import Path

import aiohttp
import psutil

from tests.support.gateway import AS_STORED, OCTETS, Reply, gateway_process, multipart
from tests.support.instances import image, noise, path_of, rle, to_bytes
from tests.support.pacs import Pacs

READERS, CHECKERS = 200, 4
SETTLING_SECONDS = 45
MEMORY_SLACK = 25  # MiB that allocators may keep for reuse
TTL_SECONDS = 20
NEVER = f"{multipart('image/jpeg')}, {multipart('video/mp4')}"  # No instance has these types.
SETTINGS = {
    "GATEWAY_CACHE__SIZE": "24MiB",  # less than the archive, so that it keeps evicting
    "GATEWAY_CACHE__TTL": f"{TTL_SECONDS}s",
    "GATEWAY_SERVER__CLIENT_TIMEOUT": "10s",
}


def digest(data):
    return sha256(data).hexdigest()


def data_set(file):
    """A PACS keeps no File Meta."""
    return digest(file[144 + int.from_bytes(file[140:144], "little") :])


def as_parts(reply):
    return list(map(digest, reply.bodies))


def as_files(reply):
    return sorted(map(data_set, reply.bodies))


def as_zip(reply):
    archive = zipfile.ZipFile(io.BytesIO(reply.body))
    return sorted(data_set(archive.read(name)) for name in archive.namelist())


def as_uids(reply):
    return sorted(model["00080018"]["Value"][0] for model in reply.json)


def make_archive():
    """The files, and each request as its path, its Accept, how to read it, and what is right."""
    files, requests = [], []
    for study in range(8):
        members = []
        for number in range(6):
            array, ds = noise(frames=4, rows=384, columns=384, seed=100 * study + number)
            ds.StudyInstanceUID, ds.SeriesInstanceUID = f"1.{study}", f"1.{study}.1"
            members.append((ds.SOPInstanceUID, to_bytes(rle(ds) if number == 5 else ds)))
            wanted = [digest(array[index].tobytes()) for index in (2, 0)]
            requests.append((f"{path_of(ds)}/frames/3,1", OCTETS, as_parts, wanted))
        files += [file for _, file in members]
        path, uids = f"/studies/1.{study}", sorted(uid for uid, _ in members)
        hashes = sorted(data_set(file) for _, file in members)
        requests += [
            (path, AS_STORED, as_files, hashes),
            (path, "application/zip; transfer-syntax=*", as_zip, hashes),
            (path, f"{NEVER}, {AS_STORED}; q=0.5", as_files, hashes),
            (path, f"{NEVER}, application/zip; transfer-syntax=*; q=0.5", as_zip, hashes),
            (f"{path}/metadata", "*/*", as_uids, uids),
            (f"{path}/instances", "*/*", as_uids, uids),
        ]
    return files, requests


class Changing:
    """One instance whose pixels are replaced in both archives, while its header stays."""

    def __init__(self, folder, pacs):
        self.folder, self.pacs = folder, pacs
        self.replaced_at = []
        """When each edition of the pixels gave way to the next."""
        self.editions = {}
        """The edition that each ETag and BulkDataURI has given."""
        self.write()

    def write(self):
        pixels = len(self.replaced_at).to_bytes(4) * 65536
        ds = image(pixels, rows=512, columns=512, StudyInstanceUID="2", SOPInstanceUID="2.1.1")
        self.path, file = path_of(ds), to_bytes(ds)
        (draft := self.folder.with_name(f"{self.folder.name}.draft")).write_bytes(file)
        draft.replace(self.folder / "changing")
        self.pacs.add(file)

    async def replace(self):
        await asyncio.sleep(7)
        self.replaced_at.append(time.monotonic())
        self.write()

    def is_right(self, reply, names, since):
        """Whether these are one edition's pixels, current at `since`, and all that `names` gave."""
        edition = int.from_bytes(reply.body[:4])
        whole = reply.body == reply.body[:4] * 65536
        current = all(moment >= since for moment in self.replaced_at[edition:][:1])
        return (
            whole
            and current
            and all(self.editions.setdefault(n, edition) == edition for n in names if n)
        )


class Soak:
    def __init__(self, session, gateways, requests, pacs, changing):
        self.session, self.gateways, self.requests, self.pacs = session, gateways, requests, pacs
        self.changing = changing
        self.tally = Counter()
        self.pick = random.Random(0)

    async def get(self, url, accept):
        async with self.session.get(url, headers={"Accept": accept}) as got:
            return Reply(got.status, got.headers, await got.read())

    async def change_checker(self):
        """Asks for the changing pixels by frame number, or by a BulkDataURI that may be outdated."""
        name = self.pick.choice(list(self.gateways))
        base = self.gateways[name].url + self.changing.path
        uris = [key for key in self.changing.editions if key.startswith(base)][-3:]
        url = self.pick.choice([*uris, f"{base}/frames/1"])
        since = time.monotonic() - 1 - TTL_SECONDS * (name == "pacs")
        outcome = "changing pixels, refused or broken"
        with suppress(aiohttp.ClientError):
            reply = await self.get(url, "application/octet-stream")
            location = reply.headers.get("Content-Location", "")
            names = reply.headers.get("ETag"), location * ("/bulkdata/" in location)
            if reply.status == 200 and self.changing.is_right(reply, names, since):
                outcome = "changing pixels, right"
            elif reply.status == 410 and url in uris:
                outcome = "changing pixels, gone"
            elif reply.status not in (502, 503, 504):
                outcome = "WRONG"
        self.tally[name, outcome] += 1
        await asyncio.sleep(0.1)

    async def check(self, name, request):
        path, accept, reading, right = request
        try:
            reply = await self.get(self.gateways[name].url + path, accept)
        except aiohttp.ClientError:
            outcome = "visibly broken"
        else:
            if reply.status in (502, 503, 504):
                outcome = "refused"
            else:
                outcome = "right" if reply.status == 200 and reading(reply) == right else "WRONG"
        self.tally[name, outcome] += 1
        return outcome

    async def checker(self):
        await self.check(self.pick.choice(list(self.gateways)), self.pick.choice(self.requests))

    async def reader(self):
        """Reads slowly, and then vanishes, or first stalls until it is cut off."""
        name = self.pick.choice(list(self.gateways))
        url = f"{self.gateways[name].url}/studies/1.{self.pick.randrange(8)}"
        accept = self.pick.choice(["*/*", "application/zip", OCTETS])
        with suppress(aiohttp.ClientError):
            async with self.session.get(url, headers={"Accept": accept}) as response:
                for _ in range(self.pick.randrange(20)):
                    if not await response.content.read(50_000):
                        break
                    await asyncio.sleep(0.5)
                await asyncio.sleep(self.pick.choice([0, 0, 15]))
                response.close()
        self.tally[name, "slow or vanished"] += 1
        await asyncio.sleep(0.2)

    async def flap(self):
        await asyncio.sleep(self.pick.uniform(4, 12))
        size = self.pick.randrange(3 << 20)
        fault = self.pick.choice(["killed", "aborted", "stalled"])
        self.tally["PACS faults", fault] += 1
        if fault == "aborted":
            self.pacs.abort_after(size=size)
            return
        self.pacs.stop() if fault == "killed" else self.pacs.stall_after(size=size)
        try:
            await asyncio.sleep(self.pick.uniform(1, 5))
        finally:
            self.pacs.start() if fault == "killed" else self.pacs.resume()

    async def load(self, seconds):
        async def repeat(job):
            while True:
                await job()

        others = [self.flap, self.changing.replace, self.change_checker]
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds), asyncio.TaskGroup() as group:
                for job in [self.reader] * READERS + [self.checker] * CHECKERS + others:
                    group.create_task(repeat(job))

    async def held(self):
        """What each gateway holds once it is idle. The least of a few looks skips routine work."""
        await asyncio.sleep(SETTLING_SECONDS)
        looks = {}
        for _ in range(5):
            for name, gateway in self.gateways.items():
                async with self.session.get(f"{gateway.root}/metrics") as response:
                    tasks = re.search(r"^gateway_tasks (\d+)", await response.text(), re.MULTILINE)
                process = psutil.Process(gateway.popen.pid)
                for what, number in {
                    "MiB": process.memory_info().rss >> 20,
                    "descriptors": process.num_fds(),
                    "tasks": int(tasks[1]),
                    **({"associations": self.pacs.active} if name == "pacs" else {}),
                }.items():
                    looks[name, what] = min(number, looks.get((name, what), number))
            await asyncio.sleep(0.3)
        return looks


async def soak(gateways, requests, pacs, changing, seconds):
    connector = aiohttp.TCPConnector(limit=0, force_close=True)
    async with aiohttp.ClientSession(connector=connector) as session:
        run = Soak(session, gateways, requests, pacs, changing)
        for name in gateways:  # This also loads the codecs and starts the threads.
            assert {await run.check(name, request) for request in requests} == {"right"}
        before = await run.held()
        await run.load(seconds)
        after = await run.held()
    failures = [f"{name}: wrong answers" for name in gateways if run.tally[name, "WRONG"]]
    if run.tally["folder", "visibly broken"] or run.tally["folder", "refused"]:
        failures.append("folder: failed with no cause")
    for (name, outcome), count in sorted(run.tally.items()):
        print(f"{name}: {outcome}: {count}")
    for (name, what), number in before.items():
        print(f"{name}: {what}: {number} before, {after[name, what]} after")
        if after[name, what] > number + (MEMORY_SLACK if what == "MiB" else 0):
            failures.append(f"{name}: {what} not returned")
    for name, gateway in gateways.items():
        print(f"{name}: peak MiB: {gateway.peak_memory():.0f}")
        if re.search(
            "unexpected_error|task_failed|library_message", log := gateway.output.read_text()
        ):
            failures.append(
                f"{name}: {re.search('.*(unexpected_error|task_failed|library_message).*', log)[0]}"
            )
    return failures


def main():
    parser = argparse.ArgumentParser("tests.soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    seconds = 60 * parser.parse_args().minutes
    files, requests = make_archive()
    with ExitStack() as stack:
        folder, *homes = (
            Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in range(3)
        )
        pacs = stack.enter_context(Pacs())
        for number, file in enumerate(files):
            (folder / str(number)).write_bytes(file)
            pacs.add(file)
        changing = Changing(folder, pacs)
        archives = {
            "folder": (folder, {}),
            "pacs": (pacs.url, {"GATEWAY_ARCHIVE__PACS__TIMEOUT": "3s"}),
        }
        gateways = {
            name: stack.enter_context(
                gateway_process(home, "serve", archive, "--port", 0, environment=SETTINGS | more)
            )
            for home, (name, (archive, more)) in zip(homes, archives.items(), strict=True)
        }
        failures = asyncio.run(soak(gateways, requests, pacs, changing, seconds))
    return "\n".join(failures) or None


if __name__ == "__main__":
    sys.exit(main())
