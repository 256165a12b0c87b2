"""The forms of XML that a bucket's server may answer with, and those that are refused."""

import pytest
from aiohttp import web

from gateway.archive.files.s3.client import S3Client
from gateway.archive.files.s3.listing import Lister
from gateway.config.s3 import S3
from gateway.errors import Unavailable
from gateway.timings import Timings

END = "<IsTruncated>false</IsTruncated>"
ENTITY = '<!DOCTYPE a [<!ENTITY no "false">]><a><IsTruncated>&no;</IsTruncated></a>'


def listed(key="a", size="1"):
    return f"<Contents><Key>{key}</Key><Size>{size}</Size><ETag>e</ETag></Contents>"


@pytest.fixture
def page_of(new_bucket):
    async def page_of(body, status=200):
        bucket = await new_bucket()
        bucket.down = lambda _: web.Response(body=body, status=status)
        client = S3Client(S3(**bucket.settings()), Timings(bucket_retry=0.001))
        async with client.running():
            return await Lister(client).page(b"", 10)

    return page_of


@pytest.mark.parametrize(
    ("flag", "token"),
    [("false", None), ("\n False ", None), ("0", None), ("TRUE", "t"), ("1", "t")],
)
async def test_a_listing_ends_only_where_it_says_so(page_of, flag, token):
    rest = f"<NextContinuationToken>t</NextContinuationToken>{listed(' é+%41 ', ' 7 ')}"

    page = await page_of(f"\ufeff<a><IsTruncated>{flag}</IsTruncated>{rest}</a>".encode())

    assert [(entry.path, entry.stat.size) for entry in page.entries] == [(" é+%41 ".encode(), 7)]
    assert page.token == token


@pytest.mark.parametrize(
    "body",
    [
        b"<a><IsTruncated>no</IsTruncated></a>",
        f"<a>{END}<IsTruncated>true</IsTruncated></a>".encode(),
        f"<a>{END}{listed('a</Key><Key>b')}</a>".encode(),
        f"<a>{END}{listed(size='-1')}</a>".encode(),
        f"<a>{END}{'<Contents>' * 5000}{'</Contents>' * 5000}</a>".encode(),
        ENTITY.encode(),
        ENTITY.encode("utf-16"),
        ENTITY.encode("utf-16-le"),
    ],
    ids=len,
)
async def test_a_doubtful_listing_or_one_with_entities_is_refused(page_of, body):
    with pytest.raises(Unavailable, match=r"s3\.endpoint"):
        await page_of(body)


@pytest.mark.parametrize(
    "form",
    ["\n<Error>{}</Error>", '<Error xmlns="urn:s3">{}</Error>', "<Any><Error>{}</Error></Any>"],
)
async def test_an_errors_code_is_found_in_each_form(page_of, form):
    with pytest.raises(Unavailable, match="no bucket of this name"):
        await page_of(form.format("<Code>NoSuchBucket</Code>").encode(), 404)
