"""The parsers that only a bucket uses: the skim of an object, and its offset table."""

from unittest.mock import patch

from gateway.dicom import syntaxes
from gateway.dicom.describe import skim as skimming
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.offset_table import read_offset_table
from tests.fuzz.harness import file_of, run
from tests.support.instances import encapsulated, fake_jpeg, to_bytes


def skim(data):
    # With these sizes, an input of a few hundred bytes takes the paths of a large slide.
    with patch.multiple(skimming, _WORTH_SKIPPING=0, _TAIL_BYTES=(64, 256)):
        run(_skim(data))


async def _skim(data):
    source = file_of(data)
    description = await (await skimming.Skimmer.start(source, BulkRules())).run()
    if not (found := description.frames.get("")):
        return
    layout = description.layout
    reader, codec = layout.header.open(source), syntaxes.lookup(layout.syntax).codec
    if table := await read_offset_table(reader, layout.pixels[""], None, found.end):
        for index in range(layout.pixels[""].frames):
            for offset, length in await table.frame(reader, codec, index) or ():
                assert layout.pixels[""].value.offset < offset < offset + length <= found.end


def slides():
    frames = [fake_jpeg(number) for number in range(12)]
    return [
        to_bytes(encapsulated(frames, table=table, fragments=fragments))
        for table in (True, False)
        for fragments in (1, 2)
    ]
