"""Studies, series and instances as application/dicom."""

import pytest
from pydicom import uid

from tests.support import oracle
from tests.support.gateway import AS_STORED, DICOM, ELE, OCTETS, multipart
from tests.support.instances import (
    cine,
    dataset,
    encapsulated,
    example,
    fake_jpeg,
    image,
    item,
    path_of,
    read,
    to_bytes,
)

BROWSER = "text/html,application/xhtml+xml,application/xml;q=0.9,image/webp,*/*;q=0.8"


def uids(reply):
    return sorted(read(body).SOPInstanceUID for body in reply.bodies)


async def test_each_level_holds_its_own_instances(serve):
    one, two = dataset(), dataset()
    sibling = dataset(SeriesInstanceUID="1.2.3.2")
    gateway = await serve(one, two, sibling, dataset(StudyInstanceUID="9", SeriesInstanceUID="9.1"))

    for level, members in {
        "studies": [one, two, sibling],
        "series": [one, two],
        "instances": [one],
    }.items():
        assert uids(await gateway.get(path_of(one, level))) == sorted(
            m.SOPInstanceUID for m in members
        )


async def test_a_part_names_its_syntax_and_its_instance(serve):
    ds = dataset()
    gateway = await serve(ds)

    [part] = (await gateway.get(path_of(ds, "studies"))).parts

    assert part.headers["Content-Type"] == f"application/dicom; transfer-syntax={ELE}"
    assert part.headers["Content-Location"] == gateway.url + path_of(ds)


@pytest.mark.parametrize(
    "name", ["MR_small_implicit.dcm", "MR_small_bigendian.dcm", "image_dfl.dcm"]
)
async def test_native_syntaxes_come_as_explicit_little_endian_unless_asked_as_stored(
    serve_folder, name
):
    data = example(name)
    gateway = await serve_folder(data)

    [default] = (await gateway.get(path_of(data), DICOM)).bodies
    [stored] = (await gateway.get(path_of(data), AS_STORED)).parts

    assert read(default).file_meta.TransferSyntaxUID == ELE
    assert oracle.plain(read(default)) == oracle.plain(read(data))
    assert stored.body == data
    assert stored.headers["Content-Type"].endswith(read(data).file_meta.TransferSyntaxUID)


async def test_a_deflated_instance_has_inflated_bulk_data(serve):
    ds = cine([b"ab" * 3000, b"cd" * 3000], syntax=uid.DeflatedExplicitVRLittleEndian)
    gateway = await serve(ds)

    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]

    assert (await gateway.get(uri)).bodies == [ds.PixelData]
    assert read((await gateway.get(path_of(ds), AS_STORED)).bodies[0]).PixelData == ds.PixelData


async def test_a_bare_data_set_is_served_as_a_file(serve_folder):
    bare = example("rtstruct.dcm")
    gateway = await serve_folder(bare)

    [body] = (await gateway.get(path_of(bare), AS_STORED)).bodies

    assert body[128:132] == b"DICM"
    assert body.endswith(bare)
    assert read(body).file_meta.TransferSyntaxUID == uid.ImplicitVRLittleEndian


async def test_the_data_set_rules_over_its_file_meta(serve_folder):
    ds = image(b"abcd", syntax=uid.ImplicitVRLittleEndian, SOPInstanceUID="1.2.3.7")
    lying = to_bytes(ds).replace(b"1.2.3.7", b"1.2.3.8", 1)
    lying = lying.replace(b"\x12\0" + b"1.2.840.10008.1.2\0", b"\x14\0" + ELE.encode() + b"\0")
    gateway = await serve_folder(lying)

    [body] = (await gateway.get(path_of(ds), DICOM)).bodies

    assert read(body).file_meta.MediaStorageSOPInstanceUID == "1.2.3.7"
    assert body.endswith(b"OW\0\0\4\0\0\0abcd")
    assert (await gateway.get(path_of(ds)[:-1] + "8")).status == 404


async def test_a_value_too_long_for_its_explicit_vr_becomes_un(serve):
    ds = dataset(uid.ImplicitVRLittleEndian, ContourData=["1.25"] * 14_000)
    gateway = await serve(ds)

    [body] = (await gateway.get(path_of(ds), DICOM)).bodies

    assert body.endswith(b"UN\0\0" + (70_000).to_bytes(4, "little") + b"1.25\\" * 13_999 + b"1.25 ")


async def test_a_large_value_in_a_sequence_survives_rewriting(serve):
    blob = bytes(range(256)) * 4000
    ds = dataset(uid.ImplicitVRLittleEndian, ContentSequence=[item(), item(ICCProfile=blob)])
    gateway = await serve(ds)

    [body] = (await gateway.get(path_of(ds), DICOM)).bodies

    assert read(body).ContentSequence[1].ICCProfile == blob


@pytest.mark.parametrize("syntax", [uid.JPEGBaseline8Bit, uid.MPEG4HP41])
async def test_lossy_pixels_stay_as_stored_by_default(serve_folder, syntax):
    ds = encapsulated([fake_jpeg(1)], syntax)
    gateway = await serve_folder(ds)

    assert (await gateway.get(path_of(ds), DICOM)).bodies == [to_bytes(ds)]


async def test_wide_big_endian_pixels_go_only_as_stored(serve_folder):
    data = example("rtdose_expb.dcm")
    gateway = await serve_folder(data)

    assert (await gateway.get(path_of(data), DICOM)).bodies == [data]
    for path, accept in (
        (path_of(data), multipart("application/dicom", ELE)),
        (f"{path_of(data)}/frames/1", OCTETS),
    ):
        refusal = await gateway.get(path, accept)
        assert (refusal.status, "word order" in refusal.detail) == (406, True)


async def test_a_folder_refuses_before_the_first_byte_if_any_instance_is_a_misfit(serve_folder):
    video = encapsulated([b"video!"], uid.MPEG4HP41, InstanceNumber=9)
    gateway = await serve_folder(image(bytes(1 << 20), InstanceNumber=1), video)

    assert (
        await gateway.get(path_of(video, "studies"), multipart("application/dicom", ELE))
    ).status == 406


@pytest.mark.parametrize(
    "accept", [None, "*/*", BROWSER, "multipart/*", "multipart/related", "application/*"]
)
async def test_wildcards_give_multipart(serve_folder, accept):
    ds = dataset()
    gateway = await serve_folder(ds)

    reply = await gateway.get(path_of(ds), accept)

    assert reply.headers["Content-Type"].startswith(DICOM)
    assert reply.bodies == [to_bytes(ds)]


@pytest.mark.parametrize(
    "accept",
    [
        "text/csv",
        "application/dicom",
        "application/dicom+json",
        f"{DICOM}; q=0, */*",
        f"{DICOM}; transfer-syntax={ELE}; q=0, {AS_STORED}",
        multipart("application/dicom", uid.ImplicitVRLittleEndian),
        multipart("application/dicom", uid.JPEGBaseline8Bit),
    ],
)
async def test_a_study_in_no_accepted_form_is_406(serve, accept):
    ds = image(b"abcd")
    gateway = await serve(ds)

    assert (await gateway.get(path_of(ds, "studies"), accept)).status == 406


async def test_quality_and_then_the_query_decide(serve_folder):
    ds = image(b"abcd", syntax=uid.ImplicitVRLittleEndian)
    gateway = await serve_folder(ds)

    async def kind(query, accept):
        return (
            (await gateway.get(path_of(ds) + query, accept)).headers["Content-Type"].split(";")[0]
        )

    assert await kind("", f"{DICOM};q=0.5, application/zip;q=0.6") == "application/zip"
    assert (
        await kind("", f"image/png, {DICOM};q=junk, application/dicom;q=0.1") == "application/dicom"
    )
    assert await kind("?accept=application/zip", DICOM) == "application/zip"
    assert await kind("/metadata?accept=application/dicom+xml", "*/*") == "application/dicom+xml"


@pytest.mark.parametrize("syntax", [ELE, uid.ImplicitVRLittleEndian])
async def test_a_single_part_instance_can_be_resumed(serve, syntax):
    ds = image(bytes(range(256)) * 400, syntax=syntax)
    gateway = await serve(ds)
    whole = await gateway.get(path_of(ds), "application/dicom")

    asked = {"Range": "bytes=300-", "If-Range": whole.headers["ETag"]}
    rest = await gateway.get(path_of(ds), "application/dicom", headers=asked)

    assert read(whole.body).PixelData == ds.PixelData
    assert (rest.status, rest.body) == (206, whole.body[300:])


@pytest.mark.parametrize(
    "wrong", ["/studies/9", "/studies/1.2.3/series/9", "/studies/9/series/1.2.3.1/instances/5"]
)
async def test_what_is_absent_is_404(serve, wrong):
    gateway = await serve(dataset(SOPInstanceUID="5"))

    for resource in ("", "/metadata", "/thumbnail"):
        reply = await gateway.get(wrong + resource)
        assert (reply.status, reply.json["status"]) == (404, 404)


@pytest.mark.parametrize(
    "bad", ["1.2.*", "1.2.%3F", "1,2", "1%5C2", "1%2F2", "%00", "%FF", "a%0D%0Ab"]
)
async def test_a_uid_that_is_a_pattern_or_list_is_400(serve, bad):
    gateway = await serve(dataset())

    assert (await gateway.get(f"/studies/{bad}/metadata")).status == 400


async def test_unknown_paths_and_methods_are_explained(serve_folder):
    gateway = await serve_folder()

    missing, deleting = (
        await gateway.get("/nothing"),
        await gateway.get("/studies/1", method="DELETE"),
    )

    assert (missing.status, "/dicomweb/studies" in missing.detail) == (404, True)
    assert (deleting.status, deleting.headers["Allow"]) == (405, "GET, HEAD, OPTIONS")


@pytest.mark.parametrize("prefix", ["", "/a/b/"])
async def test_the_prefix_can_be_anything(serve_folder, prefix):
    ds = image(b"abcd")
    gateway = await serve_folder(ds, server={"prefix": prefix})

    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]

    assert uri.startswith(f"{gateway.root}{prefix.rstrip('/')}/studies/")
    assert (await gateway.get(uri)).bodies == [b"abcd"]
    assert (await gateway.get("/", method="OPTIONS")).status == 200


@pytest.mark.parametrize("entries", [65, 10_000])
async def test_an_accept_header_past_its_limits_is_413(serve_folder, entries):
    gateway = await serve_folder()

    reply = await gateway.get("/studies", "*/*," * entries)

    assert (reply.status, "over the limit" in reply.detail) == (413, True)
    assert (await gateway.get("/studies", "*/*," * 64)).status == 204
