"""The clients of the soak, and the faults that it causes."""

import asyncio
import random
import time
from collections import Counter
from contextlib import suppress

import aiohttp

from tests.soak.archive import STUDIES
from tests.support.gateway import OCTETS

READERS, CHECKERS = 200, 4
TTL_SECONDS = 20
_REFUSALS = 502, 503, 504


class Load:
    def __init__(self, sites, pacs, bucket, changing):
        self.sites, self.pacs, self.bucket, self.changing = sites, pacs, bucket, changing
        self.tally = Counter()
        self.pick = random.Random(0)

    async def run(self, seconds):
        async def repeat(job):
            while True:
                await job()

        changes = [self.flap_pacs, self.flap_bucket, self.reload, self.changing.replace]
        clients = [self.reader] * READERS + [self.checker] * CHECKERS + [self.change_checker]
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds), asyncio.TaskGroup() as group:
                for job in changes + clients:
                    group.create_task(repeat(job))

    async def check(self, name, request):
        try:
            reply = await self.sites[name].get(request.path, request.accept)
        except aiohttp.ClientError:
            outcome = "visibly broken"
        else:
            if reply.status in _REFUSALS:
                outcome = "refused"
            elif reply.status == 200 and request.reading(reply) == request.right:
                outcome = "right"
            else:
                outcome = "WRONG"
        self.tally[name, outcome] += 1
        return outcome

    async def checker(self):
        name = self.pick.choice(list(self.sites))
        await self.check(name, self.pick.choice(self.sites[name].requests))

    async def change_checker(self):
        """Asks for the changing pixels by frame number, or by a BulkDataURI that may be outdated."""
        name = self.pick.choice(["folder", "pacs"])
        base = self.sites[name].process.url + self.changing.path
        uris = [key for key in self.changing.editions if key.startswith(base)][-3:]
        url = self.pick.choice([*uris, f"{base}/frames/1"])
        since = time.monotonic() - 1 - TTL_SECONDS * (name == "pacs")
        outcome = "changing pixels, refused or broken"
        with suppress(aiohttp.ClientError):
            reply = await self.sites[name].get(url, "application/octet-stream")
            location = reply.headers.get("Content-Location", "")
            names = reply.headers.get("ETag"), location * ("/bulkdata/" in location)
            if reply.status == 200 and self.changing.is_right(reply, names, since):
                outcome = "changing pixels, right"
            elif reply.status == 410 and url in uris:
                outcome = "changing pixels, gone"
            elif reply.status not in _REFUSALS:
                outcome = "WRONG"
        self.tally[name, outcome] += 1
        await asyncio.sleep(0.1)

    async def reader(self):
        """Reads slowly, and then vanishes, or first stalls until it is cut off."""
        name, site = self.pick.choice(list(self.sites.items()))
        path = f"/studies/{self.pick.choice(site.studies)}"
        headers = site.headers(path, self.pick.choice(["*/*", "application/zip", OCTETS]))
        with suppress(aiohttp.ClientError):
            async with site.session.get(site.process.url + path, headers=headers) as response:
                for _ in range(self.pick.randrange(20)):
                    if not await response.content.read(50_000):
                        break
                    await asyncio.sleep(0.5)
                await asyncio.sleep(self.pick.choice([0, 0, 15]))
                response.close()
        self.tally[name, "slow or vanished"] += 1
        await asyncio.sleep(0.2)

    async def flap_pacs(self):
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

    async def flap_bucket(self):
        await asyncio.sleep(self.pick.uniform(4, 12))
        fault = self.pick.choice(["down", "cut", "shifted"])
        self.tally["Bucket faults", fault] += 1
        self.bucket.asked.clear()
        if fault != "down":
            self.bucket.fail("get", *[fault] * 5)
            return
        self.bucket.down = 503, "SlowDown"
        try:
            await asyncio.sleep(self.pick.uniform(1, 5))
        finally:
            self.bucket.down = None

    async def reload(self):
        await asyncio.sleep(5)
        is_right = await self.sites["union"].reload(*self.pick.sample(STUDIES, 2))
        self.tally["union", "reloads" if is_right else "WRONG"] += 1
