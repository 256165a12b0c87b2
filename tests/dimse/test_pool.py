import asyncio
from dataclasses import replace

import pytest

from gateway.dimse.contexts import STUDY_ROOT_GET, VERIFICATION, ProposedContext
from gateway.dimse.errors import Busy, Overloaded, Rejected, StaleAssociation
from gateway.dimse.pool import Pool, Priority
from gateway.errors import Unavailable
from tests.dimse.helpers import FIND, GET, WHOLE_STUDY, Inbox, peer_of, until

ECHO = [ProposedContext(VERIFICATION)]


@pytest.fixture
def peer(pacs, timings):
    timings.association_retries = (0.02, 0.04, 0.08)
    return peer_of(pacs, timings=timings)


async def use(pool, contexts=ECHO, priority=Priority.TRANSFER):
    async with pool.lease(contexts, priority) as association:
        return association


async def test_an_association_is_reused_where_it_fits_and_else_replaced(pacs, peer):
    async with Pool(peer, 1) as pool:
        first = await use(pool, [*ECHO, *FIND])

        assert await use(pool, FIND) is first
        assert await use(pool, GET) is not first

    assert (pacs.peak, pacs.endings) == (1, ["released"] * 2)


@pytest.mark.parametrize(("turn", "waiting"), [(60, 1), (0, 0)], ids=["within its turn", "past it"])
async def test_the_only_slot_stays_with_a_search_between_its_c_finds(peer, timings, turn, waiting):
    timings.turn = turn
    async with Pool(peer, 1) as pool:
        async with pool.lease(FIND, Priority.SEARCH):
            transfer = asyncio.create_task(use(pool, GET))
            await until(lambda: pool.waiting)

        assert len(pool.waiting) == waiting
        await transfer


async def test_one_slot_is_kept_for_searches(pacs, peer):
    async with Pool(peer, 2) as pool:
        async with pool.lease(GET):
            second = asyncio.create_task(use(pool, GET))
            await use(pool, FIND, Priority.SEARCH)

            assert (len(pool.holding), len(pool.idle), len(pool.waiting)) == (1, 1, 1)
        await second


@pytest.mark.slow
async def test_a_queue_that_moves_may_take_longer_than_one_that_stands(pacs, peer, timings):
    timings.standstill = 0

    async def work():
        async with pool.lease(ECHO) as association:
            await asyncio.sleep(0.05)
            return association

    async with Pool(replace(peer, timeout=1), 1) as pool:
        assert len(set(await asyncio.gather(*(work() for _ in range(25))))) == 1
        async with pool.lease(ECHO):
            with pytest.raises(Overloaded):
                await work()
        assert (len(pool.holding), len(pool.waiting)) == (0, 0)


async def test_a_search_goes_first_and_then_transfers_in_their_order(pacs, peer):
    priorities, order = [Priority.TRANSFER, Priority.TRANSFER, Priority.SEARCH], []

    async def work(number):
        async with pool.lease(ECHO, priorities[number]):
            order.append(number)

    async with Pool(peer, 1) as pool, asyncio.TaskGroup() as group, pool.lease(ECHO):
        assert not pool.is_blocked
        for number in range(3):
            group.create_task(work(number))
        await until(lambda: len(pool.waiting) == 3)
        assert pool.is_blocked

    assert order == [2, 0, 1]


async def test_an_idle_association_expires(pacs, peer):
    async with Pool(peer, 1, idle_seconds=0.02) as pool:
        await use(pool)
        await until(lambda: pacs.endings)

        assert (len(pool.idle), pacs.endings) == (0, ["released"])


async def test_an_association_that_the_pacs_closed_is_not_reused(pacs, peer):
    pacs.idle_timeout = 0.1
    async with Pool(peer, 1) as pool:
        first = await use(pool)
        await until(lambda: not first.reusable)

        assert await use(pool) is not first


async def test_a_stale_association_takes_the_other_idle_ones_with_it(pacs, peer):
    async with Pool(peer, 3) as pool:
        await use(pool, FIND)
        async with pool.lease(ECHO) as association:
            await association.echo()
        pacs.drop_associations()

        with pytest.raises(StaleAssociation):
            async with pool.lease(ECHO) as association:
                await association.echo()

        assert len(pool.idle) == 0


async def test_transient_rejections_are_waited_out(pacs, peer):
    pacs.rejections = [(2, 3, 1)] * 3
    async with Pool(peer, 1) as pool:
        await use(pool)

        assert (pool.rejected, pool.opened) == (3, 1)


@pytest.mark.parametrize(
    ("rejections", "error"), [([(2, 3, 1)] * 4, Busy), ([(1, 1, 7)], Rejected)]
)
async def test_a_failure_to_associate_frees_the_slot(pacs, peer, rejections, error):
    pacs.rejections = list(rejections)
    async with Pool(peer, 1) as pool:
        with pytest.raises(error):
            await use(pool)

        assert (await use(pool)).reusable


async def test_work_queues_for_a_pacs_that_allows_fewer_than_our_bound(pacs, peer):
    pacs.max_associations, pacs.delay = 2, 0.01

    async def get():
        async with pool.lease(GET) as association:
            return (await association.get(STUDY_ROOT_GET, WHOLE_STUDY, Inbox())).completed

    async with Pool(peer, 6) as pool:
        assert await asyncio.gather(*(get() for _ in range(20))) == [3] * 20
        assert pacs.rejected


async def test_the_bound_recovers_once_the_pacs_has_room(pacs, peer, timings):
    timings.association_limit = 0.1
    pacs.max_associations = 1
    async with Pool(peer, 4) as pool, pool.lease(ECHO):
        second = asyncio.create_task(use(pool))
        await until(lambda: pool.capacity == 1)
        pacs.max_associations = None
        await second

        assert pool.capacity == 4


async def test_cancelling_at_any_moment_leaks_nothing(pacs, peer):
    async def get():
        async with pool.lease(GET) as association:
            await association.get(STUDY_ROOT_GET, WHOLE_STUDY, Inbox())

    async with Pool(peer, 2) as pool:
        cancelled = 0
        for step in range(25):
            tasks = [asyncio.create_task(get()) for _ in range(3)]
            await asyncio.sleep(step / 1000)
            for task in tasks:
                task.cancel()
            results = await asyncio.gather(*tasks, return_exceptions=True)

            assert not [result for result in results if isinstance(result, Exception)]
            assert (len(pool.holding), len(pool.waiting)) == (0, 0)
            cancelled += sum(task.cancelled() for task in tasks)

        assert cancelled
        async with pool.lease(GET) as association:
            assert (await association.get(STUDY_ROOT_GET, WHOLE_STUDY, Inbox())).completed == 3
    await until(lambda: pacs.active == 0)


async def test_closing_fails_those_who_wait(pacs, peer):
    pool = Pool(peer, 1)
    async with pool.lease(ECHO) as association:
        waiter = asyncio.create_task(use(pool))
        await until(lambda: len(pool.waiting))
        await pool.close()

        assert not association.reusable
    with pytest.raises(Unavailable):
        await waiter
