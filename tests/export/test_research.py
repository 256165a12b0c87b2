"""The examples of `docs/research.md` run, and give the right numbers."""

import asyncio
import random
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from pydicom import uid

from tests.support.export import command
from tests.support.instances import image, rle

PAGE = (Path(__file__).parents[2] / "docs/research.md").read_text()
STORED = np.random.default_rng(0).integers(-2048, 2048, (3, 4, 5, 6)).astype("<i2")
HOUNSFIELD = STORED * 2 - 1024


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def ct(number, patient, study_date, modality="CT"):
    """A sagittal series whose order of files is not that of its slices. Every second is RLE."""
    for index in (2, 0, 3, 1):
        ds = image(
            STORED[number, index].tobytes(),
            rows=5,
            columns=6,
            bits=16,
            BitsStored=12,
            HighBit=11,
            PixelRepresentation=1,
            SOPClassUID=uid.CTImageStorage,
            PatientID=patient,
            StudyDate=study_date,
            Modality=modality,
            StudyInstanceUID=f"1.{number}",
            SeriesInstanceUID=f"1.{number}.{1 if modality == 'CT' else 2}",
            ImageOrientationPatient=[0, 1, 0, 0, 0, -1],
            ImagePositionPatient=[-2.5 * index, 0, 0],
            RescaleSlope=2,
            RescaleIntercept=-1024,
        )
        yield rle(ds) if index % 2 else ds


INSTANCES = [
    *ct(0, "007", "20240131"),
    *ct(0, "007", "20240131", "MR"),
    *ct(1, "P-0042", "20200101"),
    *ct(2, "007", "20250101"),
]


@pytest.fixture
def examples():
    names = {}
    exec("\n".join(blocks("python")), names)
    return names


async def run_example(name, gateway, folder, monkeypatch):
    monkeypatch.chdir(folder)
    (folder / "cohort.csv").write_text(*blocks("csv"))
    [line] = (block for block in blocks("sh") if block.startswith(f"dicomweb-gateway {name}"))
    _, *arguments = shlex.split(line.replace("http://127.0.0.1:8080/dicomweb", gateway.url))
    status, output = await command(folder, *arguments)
    assert status == 0, output


@pytest.mark.slow
async def test_volumes_by_pull(serve_folder, examples, tmp_path, monkeypatch):
    await run_example("pull", await serve_folder(*INSTANCES), tmp_path, monkeypatch)

    patients, volumes = zip(*examples["pulled_volumes"]("cohort"), strict=True)

    assert patients == ("007", "P-0042")
    assert np.array_equal(volumes, HOUNSFIELD[:2])


async def test_a_volume_by_a_zip_of_json(serve, examples):
    gateway = await serve(*INSTANCES[:4])

    volume = await asyncio.to_thread(
        examples["zipped_volume"], f"{gateway.url}/studies/1.0/series/1.0.1"
    )

    assert np.array_equal(volume, HOUNSFIELD[0])


@pytest.mark.slow
async def test_frames_at_random_from_a_warmed_pacs(serve_pacs, examples, tmp_path, monkeypatch):
    gateway = await serve_pacs(*INSTANCES[:12])
    await run_example("warm", gateway, tmp_path, monkeypatch)
    assert len(gateway.pacs.sent) == 8

    def load():
        frames = examples["Frames"](gateway.url, ["007", "P-0042"])
        return [frames[index].tolist() for index in random.Random(0).sample(range(len(frames)), 8)]

    assert sorted(await asyncio.to_thread(load)) == sorted(HOUNSFIELD[:2].reshape(8, 5, 6).tolist())
    assert len(gateway.pacs.sent) == 8
