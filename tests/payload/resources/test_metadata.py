"""Metadata, and the BulkDataURIs in it."""

import os

import pytest
from lxml import etree
from pydicom import uid

from tests.support import oracle
from tests.support.gateway import ELE, OCTETS, XML, multipart
from tests.support.instances import (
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
from tests.support.native_model import SCHEMA
from tests.support.oracle import explicit

BLOB = bytes(range(256)) * 8
EXAMPLES = [
    "CT_small.dcm",
    "MR_small_implicit.dcm",
    "waveform_ecg.dcm",
    "test-SR.dcm",
    "rtplan.dcm",
]


async def everything(gateway, model):
    bulk = {uri: (await gateway.get(uri, OCTETS)).bodies[0] for uri in oracle.references(model)}
    return oracle.from_model(model, bulk.get)


@pytest.mark.parametrize("name", EXAMPLES)
async def test_json_and_xml_with_their_bulk_data_are_the_data_set(serve, name):
    data = example(name)
    gateway = await serve(data)

    model = await gateway.metadata(path_of(data))
    [document] = (await gateway.get(f"{path_of(data, 'series')}/metadata", XML)).bodies

    SCHEMA.assertValid(etree.fromstring(document))
    assert await everything(gateway, model) == oracle.plain(read(data))
    assert await everything(gateway, oracle.xml_to_model(document)) == oracle.plain(read(data))


async def test_thresholds_decide_what_is_a_uri_at_any_depth(serve):
    ds = image(
        b"abcd",
        ICCProfile=bytes(1024),
        RedPaletteColorLookupTableData=BLOB,
        TextValue="x" * 70_000,
        ImageComments="y" * 9000,
        ContentSequence=[item(), item(ContentSequence=[item(EncapsulatedDocument=BLOB)])],
    )
    gateway = await serve(ds)

    model = await gateway.metadata(path_of(ds))

    paths = [uri.split("/bulkdata/")[1].split("/", 1)[1] for uri in oracle.references(model)]
    assert paths == ["0040A160", "0040A730/2/0040A730/1/00420011", "7FE00010"]
    assert await everything(gateway, model) == oracle.plain(read(to_bytes(ds)))


async def test_always_and_never_override_the_thresholds(serve):
    ds = image(b"abcd", ICCProfile=BLOB, WindowCenter="40", WindowWidth="")
    rules = {"always": ["WindowCenter", "WindowWidth", "(0028,0010)"], "never": ["00282000"]}
    gateway = await serve(ds, bulkdata=rules)

    model = await gateway.metadata(path_of(ds))

    assert [uri[-8:] for uri in oracle.references(model)] == ["00280010", "00281050", "7FE00010"]
    assert (await gateway.get(f"{path_of(ds)}/frames/1")).bodies == [b"abcd"]


async def test_a_uri_resolves_whatever_the_thresholds_are(serve):
    ds = image(b"abcd", ContentSequence=[item(CodeValue="AB", CodeMeaning="")])
    gateway = await serve(ds)
    base = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"][:-8]

    assert (await gateway.get(f"{base}0040a730/1/00080100")).bodies == [b"AB"]
    for absent in (
        "0040A730",
        "0040A730/2/00080100",
        "0040A730/0/00080100",
        "0040A730/1/00080104",
        "x",
    ):
        assert (await gateway.get(base + absent)).status == 404


async def test_a_huge_contour_stored_as_un_is_ds_again(serve):
    contour = b"1.25\\" * 13_999 + b"1.25 "
    data = to_bytes(dataset()) + explicit(0x30060050, "UN", contour)
    gateway = await serve(data)

    attribute = (await gateway.metadata(path_of(data)))["30060050"]

    assert attribute["vr"] == "DS"
    assert (await gateway.get(attribute["BulkDataURI"])).bodies == [contour]


async def test_metadata_names_the_syntax_to_ask_for(serve):
    native, jpeg = image(b"abcd", syntax=uid.ImplicitVRLittleEndian), encapsulated([fake_jpeg(1)])
    gateway = await serve(native, jpeg)

    assert (await gateway.metadata(path_of(native)))["00083002"]["Value"] == [ELE]
    assert (await gateway.metadata(path_of(jpeg)))["00083002"]["Value"] == [uid.JPEGBaseline8Bit]


async def test_metadata_is_gzipped_on_request(serve):
    gateway = await serve(*[dataset() for _ in range(200)])

    plain = await gateway.get("/studies/1.2.3/metadata")
    packed = await gateway.get("/studies/1.2.3/metadata", headers={"Accept-Encoding": "br, gzip"})
    declined = await gateway.get("/studies/1.2.3/metadata", headers={"Accept-Encoding": "gzip;q=0"})

    assert [r.headers.get("Content-Encoding") for r in (plain, packed, declined)] == [
        None,
        "gzip",
        None,
    ]
    assert len(plain.json) == 200
    assert sorted(map(str, packed.json)) == sorted(map(str, plain.json))


async def test_xml_keeps_private_tags_and_survives_any_character(serve):
    ds = dataset(ImageComments='<a b="&">\r\n\f]]>')
    ds.private_block(0x0029, "FIRST", create=True).add_new(1, "LO", "one")
    ds.private_block(0x0029, "A&B", create=True).add_new(1, "LO", "two")
    gateway = await serve(ds)

    reply = await gateway.get(f"{path_of(ds)}/metadata", "application/dicom+xml")

    tree = etree.fromstring(reply.body)
    SCHEMA.assertValid(tree)
    private = [(n.get("privateCreator"), n[0].text) for n in tree if n.get("tag") == "00290001"]
    assert private == [("FIRST", "one"), ("A&B", "two")]
    assert tree.findtext("*[@keyword='ImageComments']/{*}Value") == '<a b="&">\r\n\ufffd]]>'


async def test_the_metadata_resource_never_uses_uuids(serve):
    ds = image(b"abcd")
    gateway = await serve(ds)

    [body] = (
        await gateway.get(f"{path_of(ds)}/metadata", multipart("application/dicom+json"))
    ).bodies

    assert b"BulkDataURI" in body


@pytest.mark.parametrize(
    ("asked", "status", "body"),
    [
        ("bytes=0-99", 206, BLOB[:100]),
        ("bytes=2000-", 206, BLOB[2000:]),
        ("bytes=-7", 206, BLOB[-7:]),
        ("bytes=2047-9999", 206, BLOB[-1:]),
        ("bytes=-9999", 206, BLOB),
        ("bytes=0-1,5-6", 200, BLOB),
        ("bytes=9-2", 200, BLOB),
        ("lines=1-2", 200, BLOB),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_range_counts_bytes_of_the_value(serve, asked, status, body):
    ds = image(BLOB)
    gateway = await serve(ds)
    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]

    single = await gateway.get(uri, "application/octet-stream", headers={"Range": asked})
    wrapped = await gateway.get(uri, OCTETS, headers={"Range": asked})

    assert (single.status, single.body, wrapped.status, wrapped.bodies) == (
        status,
        body,
        status,
        [body],
    )
    assert wrapped.parts[0].headers.get("Content-Range") == single.headers.get("Content-Range")
    assert wrapped.headers["Cache-Control"] == "no-store"


async def test_a_range_outside_is_416_and_a_stale_one_gets_the_whole(serve):
    ds = image(BLOB)
    gateway = await serve(ds)
    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]

    outside = await gateway.get(uri, headers={"Range": "bytes=2048-"})
    stale = await gateway.get(uri, headers={"Range": "bytes=0-1", "If-Range": '"other"'})

    assert (outside.status, outside.headers["Content-Range"]) == (416, "bytes */2048")
    assert (stale.status, stale.bodies) == (200, [BLOB])


async def test_a_range_of_big_endian_words_is_of_the_swapped_bytes(serve_folder):
    ds = image(b"badcfehg", bits=16, syntax=uid.ExplicitVRBigEndian)
    gateway = await serve_folder(ds)
    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]

    assert (await gateway.get(uri, headers={"Range": "bytes=1-4"})).bodies == [b"bcde"]


async def test_each_representation_has_its_own_etag_and_can_be_revalidated(serve):
    ds = image(BLOB)
    gateway = await serve(ds)
    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]
    forms = [(uri, OCTETS), (uri, "application/octet-stream"), (f"{uri}/frames/1", OCTETS)]
    forms += [(path_of(ds), a) for a in ("*/*", "application/dicom", "application/zip", OCTETS)]
    forms += [(f"{path_of(ds)}/metadata", a) for a in ("*/*", XML)]
    tags = set()

    for path, accept in forms:
        got, head = await gateway.get(path, accept), await gateway.get(path, accept, method="HEAD")
        again = await gateway.get(
            path, accept, headers={"If-None-Match": f'"x", W/{got.headers["ETag"]}'}
        )
        changed = await gateway.get(path, accept, headers={"If-Match": '"x"'})
        assert (head.body, head.headers["ETag"]) == (b"", got.headers["ETag"])
        assert head.headers.get("Content-Length") in (None, str(len(got.body)))
        assert (again.status, again.body, changed.status) == (304, b"", 412)
        assert "Accept" in got.headers["Vary"]
        assert got.headers["Cache-Control"] in ("private, no-cache", "no-store")
        tags.add(got.headers["ETag"])

    assert len(tags) == len(forms)


async def test_a_uri_is_the_same_on_a_replica_then_410_when_outdated_and_404_when_absent(
    serve_folder, start
):
    ds = image(b"abcd")
    gateway = await serve_folder(ds)
    replica = await start(archive={"folder": gateway.folder})
    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]
    study = (await gateway.get("/studies/1.2.3/metadata")).headers["ETag"]
    [file] = gateway.folder.iterdir()

    assert (await replica.get(uri.removeprefix(gateway.url))).bodies == [b"abcd"]
    file.write_bytes(file.read_bytes()[:-4] + b"wxyz")
    os.utime(file, (1, 1))
    assert (await gateway.get(uri)).status == 410
    assert (await gateway.get("/studies/1.2.3/metadata")).headers["ETag"] != study
    file.unlink()
    assert (await gateway.get(uri)).status == 404
