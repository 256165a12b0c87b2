"""In front of a stock pynetdicom SCP whose handlers cut corners."""

import time

import pytest

from gateway.dicom.describe.layout import Target
from gateway.dicom.query import Level
from gateway.errors import ArchiveFault, NotFound
from tests.archive.pacs.helpers import WHOLE_SERIES, WHOLE_STUDY, fetch, fetch_all, search, target
from tests.dimse.helpers import SERIES, STUDY, instance
from tests.support.pacs_stock import PENDING, StockPacs
from tests.support.pacs_wire import dataset
from tests.support.peers import free_ports

IN_SERIES = {target(number).instance for number in range(3)}


@pytest.fixture
def stock():
    files = [*map(instance, range(3)), instance(9, SeriesInstanceUID="2.25.1.2", rows=512)]
    with StockPacs(files, free_ports(1)[0]).running() as stock:
        yield stock


@pytest.fixture
def connect(stock, open_archive):
    return lambda **settings: open_archive(port=stock.port, move_port=stock.move_port, **settings)


@pytest.fixture(params=["with nothing", "with the study", "with a failure"])
def studies_only(stock, request):
    """It answers the levels below the study in one of three ways."""
    find = stock.find

    def worse(identifier):
        if identifier.QueryRetrieveLevel == "STUDY":
            yield from find(identifier)
        elif request.param == "with the study":
            yield PENDING, dataset(StudyInstanceUID=STUDY)
        elif request.param == "with a failure":
            yield 0xC000, None

    stock.find = worse


@pytest.mark.usefixtures("studies_only")
async def test_what_it_does_not_list_is_retrieved_and_not_counted_as_0(connect):
    archive = await connect(size=0)

    [study], _ = await search(archive, Level.STUDY)

    assert not any(study.get(count, {}).get("Value") for count in ("00201206", "00201208"))
    assert len(await fetch_all(archive)) == 4
    assert (await fetch_all(archive, WHOLE_SERIES)).keys() == IN_SERIES


@pytest.mark.slow
@pytest.mark.usefixtures("studies_only")
@pytest.mark.parametrize(
    "scope", [WHOLE_STUDY, WHOLE_SERIES, target(0)], ids=["study", "series", "image"]
)
async def test_a_failed_retrieve_of_what_it_does_not_list_is_no_absence(stock, connect, scope):
    stock.send = lambda _: [(0x0124, None)]

    with pytest.raises(ArchiveFault):
        await fetch_all(await connect(retrieve="get"), scope)


async def test_what_it_denies_is_not_found(connect):
    archive = await connect()

    for absent in (Target("9"), Target(STUDY, "9"), target(8), Target(STUDY, "9", "9")):
        with pytest.raises(NotFound):
            await fetch_all(archive, absent)


@pytest.mark.usefixtures("studies_only")
async def test_fewer_than_it_announced_is_a_fault(stock, connect, method):
    send = stock.send
    stock.send = lambda instances: send(instances[:3])

    with pytest.raises(ArchiveFault, match="failed to send 1 of 4"):
        await fetch_all(await connect(retrieve=method))


async def test_too_few_from_a_pacs_too_busy_to_list_them_is_a_fault(stock, connect):
    find, select = stock.find, stock.select
    stock.select = lambda identifier: select(identifier)[:2]
    stock.find = lambda keys: [(0xA700, None)] if "SOPInstanceUID" in keys else find(keys)

    with pytest.raises(ArchiveFault, match="A700"):
        await fetch_all(await connect())


async def test_the_whole_study_in_answer_to_anything_is_filtered(stock, connect, method):
    stock.instances[-1].PixelData *= 32  # so that it is judged before it has all come
    stock.select = lambda _: stock.instances
    archive = await connect(retrieve=method, size=0)

    assert (await fetch_all(archive, WHOLE_SERIES)).keys() == IN_SERIES
    assert (await fetch(archive, target(1))).endswith(stock.instances[1].PixelData)


@pytest.mark.parametrize("extra", [{}, {"SeriesInstanceUID": SERIES}], ids=["bare", "with series"])
async def test_a_long_list_for_any_query_is_not_read_for_each_match(stock, connect, extra):
    def long_list(_):
        for number in range(601):
            time.sleep(0.001)  # pynetdicom hears C-CANCEL only while it has nothing to send.
            yield PENDING, dataset(StudyInstanceUID=f"2.25.{number}", **extra)

    stock.find = long_list

    found, _ = await search(await connect(), Level.STUDY, limit="25")

    assert len(found) == 25
    assert stock.levels.count("SERIES") == 1
