"""dicomweb-client, wsidicom, and Orthanc as a DICOMweb client."""

import asyncio
import json

import numpy as np
import pytest
from dicomweb_client import DICOMwebClient
from pydicom import uid
from requests import HTTPError
from wsidicom import WsiDicom, WsiDicomWebClient

from tests.support.gateway import eventually
from tests.support.instances import SERIES, STUDY, image, item, noise, path_of, read, rle, to_bytes
from tests.support.peers import orthanc

TILE, ACROSS = 16, 3


async def test_dicomweb_client_is_told_what_a_series_lacks(serve_folder, caplog):
    whole = image(bytes(4))
    gateway = await serve_folder(whole, to_bytes(image(bytes(4)))[:-2])
    client = DICOMwebClient(gateway.url)

    [found] = await asyncio.to_thread(client.retrieve_series_metadata, STUDY, SERIES)
    assert found["00080018"]["Value"] == [whole.SOPInstanceUID]
    assert "were left out: 1." in caplog.text

    with pytest.raises(HTTPError, match="409 Client Error: Conflict") as raised:
        await asyncio.to_thread(client.retrieve_series, STUDY, SERIES)
    problem = raised.value.response.json()
    assert (problem["reason"], problem["count"]) == ("incomplete", 1)
    assert problem["detail"].startswith("1 file is damaged")

    allow = {"additional_params": {"incomplete": "allow"}}
    assert await asyncio.to_thread(client.retrieve_series, STUDY, SERIES, **allow) == [whole]


async def test_dicomweb_client_gets_two_patients_only_apart(serve_folder):
    other = image(bytes(4), PatientID="P2", SeriesInstanceUID="1.2.3.2")
    client = DICOMwebClient((await serve_folder(image(bytes(4)), other)).url)

    for retrieve in client.retrieve_study, client.retrieve_study_metadata:
        with pytest.raises(HTTPError, match="409") as raised:
            await asyncio.to_thread(retrieve, STUDY)
        assert raised.value.response.json()["reason"] == "several-patients"
    assert await asyncio.to_thread(client.retrieve_series, STUDY, "1.2.3.2") == [other]


def slide(pixels):
    side, spacing = TILE * ACROSS, 0.001
    tiles = pixels.reshape(ACROSS, TILE, ACROSS, TILE, 3).swapaxes(1, 2)
    kind = ["ORIGINAL", "PRIMARY", "VOLUME", "NONE"]
    measures = item(PixelSpacing=[spacing, spacing], SliceThickness=spacing)
    return image(
        tiles.tobytes(),
        frames=ACROSS**2,
        rows=TILE,
        columns=TILE,
        samples=3,
        SOPClassUID=uid.VLWholeSlideMicroscopyImageStorage,
        Modality="SM",
        ImageType=kind,
        FrameOfReferenceUID="1.2.3.2",
        DimensionOrganizationType="TILED_FULL",
        TotalPixelMatrixColumns=side,
        TotalPixelMatrixRows=side,
        TotalPixelMatrixFocalPlanes=1,
        ImagedVolumeWidth=side * spacing,
        ImagedVolumeHeight=side * spacing,
        ImagedVolumeDepth=1,
        FocusMethod="AUTO",
        ExtendedDepthOfField="NO",
        NumberOfOpticalPaths=1,
        OpticalPathSequence=[item(OpticalPathIdentifier="1")],
        SharedFunctionalGroupsSequence=[item(PixelMeasuresSequence=[measures])],
    )


class BytesClient(WsiDicomWebClient):
    """dicomweb-client yields each frame as a bytearray, which wsidicom can't read if native."""

    def get_frames(self, *arguments, **options):
        return map(bytes, super().get_frames(*arguments, **options))


@pytest.mark.parametrize("compressed", [False, True], ids=["native", "rle"])
async def test_wsidicom_reads_a_region_across_tiles(serve, compressed):
    [pixels], _ = noise(rows=TILE * ACROSS, columns=TILE * ACROSS, samples=3, bits=8)
    gateway = await serve(rle(slide(pixels)) if compressed else slide(pixels))

    def region():
        client = (WsiDicomWebClient if compressed else BytesClient).create_client(gateway.url)
        with WsiDicom.open_web(client, STUDY, SERIES) as opened:
            return opened.read_region((10, 5), 0, (30, 20))

    np.testing.assert_array_equal(await asyncio.to_thread(region), pixels[5:25, 10:40])


@pytest.fixture
def study():
    return [noise(seed=1)[1], rle(noise(frames=2, seed=2)[1])]


def orthanc_calling(gateway):
    servers = {"gateway": [f"{gateway.url}/"]}
    return orthanc(dicomweb=True, settings={"DicomWeb": {"Servers": servers}})


async def command(peer, verb, **arguments):
    path = f"/dicom-web/servers/gateway/{verb}"
    # Orthanc answers requests a moment before its plug-in has loaded the list of servers.
    await eventually(lambda: json.loads(peer.rest("/dicom-web/servers")))
    return json.loads(await asyncio.to_thread(peer.rest, path, json.dumps(arguments).encode()))


async def test_orthanc_finds_and_pulls_a_study(serve, study):
    gateway = await serve(*study)
    with orthanc_calling(gateway) as peer:
        [found] = await command(peer, "get", Uri="/studies")
        await command(peer, "retrieve", Resources=[{"Study": found["0020000D"]["Value"][0]}])
        files = [peer.rest(f"/instances/{n}/file") for n in json.loads(peer.rest("/instances"))]
    assert {ds.SOPInstanceUID: ds for ds in map(read, files)} == {
        ds.SOPInstanceUID: read(to_bytes(ds)) for ds in study
    }


async def test_orthanc_pushes_a_study(serve, study):
    gateway = await serve(writable=True)
    with orthanc_calling(gateway) as peer:
        for instance in study:
            peer.add(to_bytes(instance))
        await command(peer, "stow", Resources=json.loads(peer.rest("/studies")))
    for instance in study:
        reply = await gateway.get(path_of(instance), "application/dicom; transfer-syntax=*")
        assert read(reply.body) == read(to_bytes(instance))
