"""What real clients send, and what their parsers need of the answer.

Python's dicomweb-client runs here itself. The others' requests are replayed as they spell them.
"""

import gzip
import json
from asyncio import to_thread
from io import BytesIO
from xml.etree import ElementTree

import PIL.Image
import pytest
from dicomweb_client import DICOMwebClient
from pydicom import Dataset, uid

from tests.support.gateway import AS_STORED, ELE, OCTETS, multipart
from tests.support.instances import (
    PLANTED_NAME,
    SERIES,
    STUDY,
    cine,
    dataset,
    encapsulated,
    example,
    fake_jpeg,
    image,
    item,
    noise,
    path_of,
    read,
    rle,
    to_bytes,
)

JSON = "application/dicom+json"
ANY_OCTETS = f"{OCTETS}; transfer-syntax=*"
UNQUOTED = "multipart/related; type=application/octet-stream; transfer-syntax=*"
ADDRESS_BAR = "text/html,application/xhtml+xml,application/xml;q=0.9,image/webp,*/*;q=0.8"
FRAMES = [b"first!", b"second", b"third!"]
STORED_FRAMES = {"wildcard_as_stored": True}
VIEWER = "http://localhost:3000"


def uids(instance):
    return instance.StudyInstanceUID, instance.SeriesInstanceUID, instance.SOPInstanceUID


def values(models, tag):
    return sorted(value for model in models for value in model[tag]["Value"])


def picture(data):
    return PIL.Image.open(BytesIO(data))


class TestPython:
    async def test_searches_at_each_level(self, serve):
        wanted = dataset(StudyDescription="Left knee", PatientAge="040Y", StudyID="7")
        other = dataset(StudyInstanceUID="1.2.4", SeriesInstanceUID="1.2.4.1")
        client = DICOMwebClient((await serve(wanted, other)).url)
        [study] = await to_thread(
            client.search_for_studies,
            search_filters={"StudyDescription": "Left knee"},
            fields=["PatientAge", "00200010"],
        )
        assert (Dataset.from_json(study).PatientAge, values([study], "00200010")) == ("040Y", ["7"])
        assert values(await to_thread(client.search_for_series, STUDY), "0020000E") == [SERIES]
        instances = await to_thread(client.search_for_instances, STUDY, SERIES)
        assert values(instances, "00080018") == [wanted.SOPInstanceUID]
        assert await to_thread(client.search_for_studies, search_filters={"PatientID": "X"}) == []

    async def test_get_remaining_ends_with_each_study_once(self, serve):
        studies = [f"1.2.{n}" for n in range(5)]
        gateway = await serve(
            *(dataset(StudyInstanceUID=s, SeriesInstanceUID=f"{s}.1") for s in studies)
        )
        search = DICOMwebClient(gateway.url).search_for_studies
        assert values(await to_thread(search, limit=2, get_remaining=True), "0020000D") == studies

    async def test_a_series_comes_decoded_and_an_instance_as_stored(self, serve):
        pixels, instance = noise()
        client = DICOMwebClient((await serve(rle(instance))).url)
        [of_study] = await to_thread(client.retrieve_study, STUDY)
        [of_series] = await to_thread(client.retrieve_series, STUDY, SERIES)
        [streamed] = await to_thread(lambda: list(client.iter_series(STUDY, SERIES)))
        for decoded in (of_study, of_series, streamed):
            assert decoded.file_meta.TransferSyntaxUID == ELE
            assert decoded.PixelData == pixels.tobytes()
        stored = await to_thread(client.retrieve_instance, *uids(instance))
        assert stored.file_meta.TransferSyntaxUID == uid.RLELossless
        assert stored.PixelData == instance.PixelData

    async def test_frames_come_in_the_order_asked(self, serve):
        instance = cine(FRAMES)
        retrieve = DICOMwebClient((await serve(instance)).url).retrieve_instance_frames
        assert await to_thread(retrieve, *uids(instance), [3, 1]) == [FRAMES[2], FRAMES[0]]

    async def test_frames_come_in_a_listed_type(self, serve):
        streams = [fake_jpeg(1), fake_jpeg(2)]
        instance = encapsulated(streams, fragments=2)
        retrieve = DICOMwebClient((await serve(instance)).url).retrieve_instance_frames
        types = (("image/jpeg", uid.JPEGBaseline8Bit), ("application/octet-stream", "*"))
        assert await to_thread(retrieve, *uids(instance), [2, 1], types) == streams[::-1]

    async def test_bulk_data_uris_keep_the_port_and_take_ranges(self, serve):
        pixels, instance = noise()
        gateway = await serve(instance)
        client = DICOMwebClient(gateway.url)
        model = await to_thread(client.retrieve_instance_metadata, *uids(instance))
        assert await to_thread(client.retrieve_series_metadata, STUDY, SERIES) == [model]
        assert await to_thread(client.retrieve_study_metadata, STUDY) == [model]
        uri = model["7FE00010"]["BulkDataURI"]
        assert uri.startswith(f"{gateway.url}/")
        assert await to_thread(client.retrieve_bulkdata, uri) == [pixels.tobytes()]
        part = await to_thread(client.retrieve_bulkdata, uri, byte_range=(10, 99))
        assert part == [pixels.tobytes()[10:100]]

    async def test_renders(self, serve):
        _, instance = noise(frames=2, rows=8, columns=12)
        client = DICOMwebClient((await serve(instance)).url)
        whole = await to_thread(client.retrieve_instance_rendered, *uids(instance))
        frame = await to_thread(client.retrieve_instance_frames_rendered, *uids(instance), [2])
        assert picture(whole).size == picture(frame).size == (12, 8)
        assert whole != frame

    @pytest.mark.parametrize("side", [16, 1024], ids=["whole", "chunked"])
    async def test_stores_and_reads_the_receipt(self, serve, side):
        instance = read(to_bytes(noise(rows=side, columns=side)[1]))
        client = DICOMwebClient((await serve(writable=True)).url)
        receipt = await to_thread(client.store_instances, [instance])
        [stored] = receipt.ReferencedSOPSequence
        assert stored.ReferencedSOPInstanceUID == instance.SOPInstanceUID
        assert await to_thread(client.retrieve_instance, *uids(instance)) == instance

    async def test_a_failure_in_mid_stream_is_noticed(self, serve_pacs):
        """The client takes a part with no closing boundary for a whole one."""
        gateway = await serve_pacs(noise(rows=2048, columns=2048)[1])
        gateway.pacs.abort_after(size=6_000_000, times=10)
        client = DICOMwebClient(gateway.url)
        client.set_http_retry_params(retry=False)
        with pytest.raises(OSError, match=r"Connection|502"):
            await to_thread(client.retrieve_series, STUDY, SERIES)


class TestOhif:
    @pytest.mark.parametrize(
        "key",
        [
            f"StudyInstanceUID={STUDY}",
            f"StudyInstanceUID=1.2.9%5C{STUDY}",
            "00100020=P1",
            "PatientName=*anzibar*",
            "StudyDate=20240101-20241231",
        ],
    )
    async def test_the_study_list(self, serve, key):
        other = {"StudyInstanceUID": "1.2.4", "SeriesInstanceUID": "1.2.4.1", "PatientID": "P2"}
        gateway = await serve(
            dataset(StudyDate="20240229", StudyDescription="Knee"),
            dataset(StudyDate="20230101", PatientName="Other", **other),
        )
        query = "limit=101&offset=0&fuzzymatching=false&includefield=00081030%2C00080060"
        found = (await gateway.get(f"/studies?{query}&{key}", JSON)).json
        columns = ("0020000D", "00081030", "00080061", "00201208")
        assert [values(found, tag) for tag in columns] == [[STUDY], ["Knee"], ["OT"], [1]]

    async def test_the_series_list(self, serve):
        gateway = await serve(dataset(SeriesDate="20240229", SeriesNumber=4))
        query = "includefield=00080021%2C00080031%2C0008103E%2C00200011"
        found = (await gateway.get(f"/studies/{STUDY}/series?{query}", JSON)).json
        columns = ("00080021", "00200011", "00201209")
        assert [values(found, tag) for tag in columns] == [["20240229"], [4], [1]]

    @pytest.mark.parametrize("accept", [ANY_OCTETS, UNQUOTED])
    @pytest.mark.parametrize("as_stored", [False, True])
    async def test_a_frame_is_labelled_as_its_parser_needs(self, serve, accept, as_stored):
        instance = read(example("MR_small_jpeg_ls_lossless.dcm"))
        gateway = await serve(instance, compat={"wildcard_as_stored": as_stored})
        reply = await gateway.get(f"{path_of(instance)}/frames/1", accept)
        assert reply.headers["Content-Type"].startswith("multipart/related;")
        assert reply.body.startswith(b"--")
        head = reply.body[: reply.body.index(b"\r\n\r\n", 0, 1000)].decode().split("\r\n")
        [frame] = reply.bodies
        if as_stored:
            assert f"Content-Type: image/jls; transfer-syntax={uid.JPEGLSLossless}" in head
            assert frame.startswith(b"\xff\xd8")
            assert frame in instance.PixelData
        else:
            assert f"Content-Type: application/octet-stream; transfer-syntax={ELE}" in head
            assert frame == read(example("MR_small.dcm")).PixelData

    async def test_octets_with_no_syntax_are_always_decoded(self, serve):
        pixels, instance = noise()
        gateway = await serve(rle(instance), compat=STORED_FRAMES)
        reply = await gateway.get(f"{path_of(instance)}/frames/1", OCTETS)
        assert reply.bodies == [pixels.tobytes()]

    async def test_palettes_and_numbers_are_inline_and_overlays_resolve(self, serve):
        instance, overlay = image(bytes(4), WindowCenter=[1, 2]), bytes(range(256)) * 8
        palettes = ("00281201", "00281202", "00281203")
        for tag in palettes:
            instance.add_new(tag, "OW", bytes(1 << 17))
        instance.add_new(0x60003000, "OW", overlay)
        gateway = await serve(instance)
        [model] = (await gateway.get(f"{path_of(instance, 'series')}/metadata", JSON)).json
        assert all("InlineBinary" in model[tag] for tag in palettes)
        assert model["00281050"]["Value"] == [1, 2]
        assert (await gateway.get(model["60003000"]["BulkDataURI"], OCTETS)).bodies == [overlay]

    @pytest.mark.parametrize("resource", ["thumbnail", "rendered"])
    async def test_a_thumbnail_by_url(self, serve, resource):
        _, instance = noise()
        gateway = await serve(instance)
        reply = await gateway.get(f"{path_of(instance)}/{resource}?accept=image/jpeg")
        assert picture(reply.body).format == "JPEG"

    async def test_video_is_found_by_its_syntax_and_plays(self, serve):
        stream = b"\0\0\0\x18ftypmp42" + bytes(20)
        video = encapsulated(
            [stream], uid.MPEG4HP41, frames=9, SOPClassUID=uid.VideoEndoscopicImageStorage
        )
        gateway = await serve(video)
        assert values([await gateway.metadata(path_of(video))], "00083002") == [uid.MPEG4HP41]
        reply = await gateway.get(f"{path_of(video)}/rendered", "*/*")
        assert (reply.headers["Content-Type"].partition(";")[0], reply.body) == (
            "video/mp4",
            stream,
        )

    async def test_a_pdf_opens_in_a_frame(self, serve):
        report = dataset(
            SOPClassUID=uid.EncapsulatedPDFStorage,
            MIMETypeOfEncapsulatedDocument="application/pdf",
            EncapsulatedDocument=b"%PDF-1.4",
        )
        reply = await (await serve(report)).get(f"{path_of(report)}/rendered", ADDRESS_BAR)
        assert (reply.headers["Content-Type"], reply.body) == ("application/pdf", b"%PDF-1.4")

    async def test_progressive_loading_may_get_the_whole_body(self, serve):
        """Cornerstone joins ranges of the body, so it must not get a range of the frame."""
        instance = cine(FRAMES)
        gateway, path = await serve(instance), f"{path_of(instance)}/frames/2"
        reply = await gateway.get(path, UNQUOTED, headers={"Range": "bytes=0-3"})
        assert (reply.status, reply.bodies) == (200, [FRAMES[1]])

    async def test_another_origin_may_call(self, serve):
        instance = cine(FRAMES)
        gateway = await serve(instance, server={"cors_origins": [VIEWER]})
        path, origin = f"{path_of(instance)}/frames/1", {"Origin": VIEWER}
        asking = {
            "Access-Control-Request-Method": "GET",
            "Access-Control-Request-Headers": "accept",
        }
        preflight = await gateway.get(path, method="OPTIONS", headers=origin | asking)
        allowed = set(preflight.headers["Access-Control-Allow-Headers"].split(", "))
        assert allowed >= {"accept", "authorization", "content-type", "range"}
        frame = await gateway.get(path, ANY_OCTETS, headers=origin)
        assert "Content-Range" in frame.headers["Access-Control-Expose-Headers"]
        search = await gateway.get("/studies", JSON, headers=origin)
        assert (preflight.status, frame.status, search.status) == (204, 200, 200)
        for reply in (preflight, frame, search):
            assert reply.headers["Access-Control-Allow-Origin"] == VIEWER

    async def test_metadata_is_gzipped(self, serve):
        gateway = await serve(dataset())
        options = {"headers": {"Accept-Encoding": "gzip"}, "auto_decompress": False}
        reply = await gateway.get(f"/studies/{STUDY}/metadata", JSON, **options)
        assert values(json.loads(gzip.decompress(reply.body)), "0020000E") == [SERIES]


def slide(**attributes):
    kind = {"SOPClassUID": uid.VLWholeSlideMicroscopyImageStorage, "Modality": "SM"}
    return encapsulated([fake_jpeg(1), fake_jpeg(2)], **kind | attributes)


class TestWsidicom:
    async def test_a_repeated_uid_is_a_list(self, serve):
        gateway = await serve(*(slide(SeriesInstanceUID=f"1.2.3.{n}") for n in (1, 2, 3)))
        query = (
            f"00080016={uid.VLWholeSlideMicroscopyImageStorage}&00080060=SM"
            "&0020000E=1.2.3.1&0020000E=1.2.3.2&includefield=AvailableTransferSyntaxUID"
        )
        found = (await gateway.get(f"/studies/{STUDY}/instances?{query}", JSON)).json
        assert values(found, "0020000E") == ["1.2.3.1", "1.2.3.2"]
        assert values(found, "00083002") == [uid.JPEGBaseline8Bit] * 2

    async def test_probing_for_a_syntax_gets_406_until_it_fits(self, serve):
        instance = image(bytes(4))
        jpeg = slide()
        gateway = await serve(instance, jpeg)
        accept = multipart("image/jpeg", uid.JPEGBaseline8Bit)
        assert (await gateway.get(f"{path_of(instance)}/frames/1", accept)).status == 406
        assert (await gateway.get(f"{path_of(jpeg)}/frames/1", accept)).bodies == [fake_jpeg(1)]


class TestSlim:
    async def test_finds_slides_and_reads_tiles_and_profiles(self, serve):
        profile = bytes(range(256)) * 12
        instance = slide(OpticalPathSequence=[item(ICCProfile=profile)])
        other = dataset(StudyInstanceUID="1.2.4", SeriesInstanceUID="1.2.4.1")
        gateway = await serve(instance, other, compat=STORED_FRAMES)
        found = (await gateway.get("/studies?ModalitiesInStudy=SM", JSON)).json
        assert values(found, "0020000D") == [STUDY]
        tile = await gateway.get(f"{path_of(instance)}/frames/2", ANY_OCTETS)
        assert tile.bodies == [fake_jpeg(2)]
        [path] = (await gateway.metadata(path_of(instance)))["00480105"]["Value"]
        assert path["00282000"]["vr"] == "OB"
        assert (await gateway.get(path["00282000"]["BulkDataURI"], OCTETS)).bodies == [profile]

    async def test_the_label(self, serve):
        _, label = noise(samples=3, bits=8)
        path = f"{path_of(label)}/rendered?viewport=8%2C8&iccprofile=yes"
        shown = picture((await (await serve(label)).get(path, "image/png")).body)
        assert (shown.format, shown.size) == ("PNG", (8, 8))


class TestWeasis:
    async def test_no_match_can_be_200(self, serve):
        default, lenient = await serve(), await serve(compat={"empty_search_as_200": True})
        assert (await default.get("/studies?00100020=X", JSON)).status == 204
        reply = await lenient.get("/studies?00100020=X", JSON)
        assert (reply.status, reply.json) == (200, [])

    async def test_a_page_holds_a_thousand_instances(self, serve):
        """It takes a shorter page for the last."""
        gateway = await serve(*(dataset() for _ in range(1001)))
        path = f"/studies/{STUDY}/series/{SERIES}/instances?limit=1000"
        first, last = [(await gateway.get(f"{path}&offset={n}", JSON)).json for n in (0, 1000)]
        assert (len(first), len(set(values(first + last, "00080018")))) == (1000, 1001)

    async def test_downloads_from_the_retrieve_url(self, serve):
        instance = rle(noise()[1])
        gateway = await serve(instance)
        accept = 'multipart/related;type="application/dicom";transfer-syntax=*'
        upgrade = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
        for path in (f"/studies/{STUDY}/series", f"/studies/{STUDY}/series/{SERIES}/instances"):
            found = await gateway.get(f"{path}?includefield=00081190", JSON, headers=upgrade)
            [url] = values(found.json, "00081190")
            reply = await gateway.get(url, accept, headers=upgrade)
            assert (reply.status, read(*reply.bodies).PixelData) == (200, instance.PixelData)

    @pytest.mark.parametrize("level", ["series", "instances"])
    async def test_thumbnails(self, serve, level):
        _, instance = noise()
        path = f"{path_of(instance, level)}/thumbnail?viewport=256%2C256"
        shown = picture((await (await serve(instance)).get(path, "image/jpeg")).body)
        assert (shown.format, shown.size) == ("JPEG", (256, 256))

    @pytest.mark.parametrize(("fitting", "status"), [(1, 202), (0, 409)])
    async def test_refusals_to_store_are_xml(self, serve, fitting, status):
        gateway = await serve(writable=True)
        instances = [dataset(StudyInstanceUID="1.2.4"), *[dataset()] * fitting]
        reply = await gateway.store(
            *map(to_bytes, instances), path=f"/studies/{STUDY}", accept="application/dicom+xml"
        )
        assert reply.status == status
        assert ElementTree.fromstring(reply.body).find("*[@tag='00081198']") is not None


class TestOrthanc:
    async def test_pushes_in_chunks_with_a_long_boundary_then_pulls(self, serve):
        gateway, instance, boundary = await serve(writable=True), dataset(), "0-" * 36 + "f"

        async def chunks():
            yield f"--{boundary}\r\nContent-Type: application/dicom\r\n\r\n".encode()
            yield to_bytes(instance)
            yield f"\r\n--{boundary}--\r\n".encode()

        kind = {"Content-Type": f"{multipart('application/dicom')}; boundary={boundary}"}
        receipt = await gateway.get("/studies", JSON, method="POST", data=chunks(), headers=kind)
        assert (receipt.status, receipt.headers["Content-Type"]) == (200, JSON)
        assert values((await gateway.get("/studies", "*/*")).json, "0020000D") == [STUDY]
        pulled = await gateway.get(f"/studies/{STUDY}", AS_STORED)
        assert read(*pulled.bodies).PatientName == PLANTED_NAME


@pytest.mark.parametrize("accept", ["*/*", ADDRESS_BAR], ids=["curl", "browser"])
async def test_any_url_can_be_pasted(serve, accept):
    instance = cine(FRAMES)
    gateway, path = await serve(instance), path_of(instance)
    kinds = {
        "/studies": JSON,
        path: "multipart/related",
        f"{path}/metadata": JSON,
        f"{path}/frames/1": "multipart/related",
        f"{path}/frames/1/rendered": "image/jpeg",
        f"{path}/thumbnail": "image/jpeg",
        (await gateway.metadata(path))["7FE00010"]["BulkDataURI"]: "multipart/related",
    }
    for url, kind in kinds.items():
        reply = await gateway.get(url, accept)
        assert (reply.status, reply.headers["Content-Type"].partition(";")[0]) == (200, kind)
