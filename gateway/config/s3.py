"""The settings of a bucket. The docstrings are the schema's and the manual's text."""

import os
import re
from typing import Annotated, Self

from pydantic import AfterValidator, field_validator, model_validator

from gateway.config.types import Misfit, Section, Timeout, Url, requires, written

SCHEME = "s3://"
ENDPOINT_VARIABLES = "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"
# Ceph writes the bucket of a tenant as tenant:bucket.
_BUCKET = re.compile(r"\w[\w.:-]{0,254}", re.ASCII)


def is_region(text: str) -> bool:
    """Return whether text can be a region, and so a part of a host name."""
    return bool(re.fullmatch(r"[\w-]{1,63}", text, re.ASCII))


_IS_A_NAME = requires(
    _BUCKET.fullmatch, "must be a bucket's name alone, with no s3:// and no slash"
)


class S3(Section):
    """A bucket in Amazon S3, or in a server that speaks its protocol."""

    bucket: Annotated[str, _IS_A_NAME]
    """The bucket's name."""
    prefix: str = ""
    """The folder within the bucket to serve, such as `ct/2024`. Default: all of it."""
    endpoint: Annotated[Url, AfterValidator(lambda url: url.rstrip("/"))] | None = None
    """The URL of MinIO, Ceph, R2 or the like. Default: `AWS_ENDPOINT_URL`, or else Amazon S3."""
    region: Annotated[str, requires(is_region, "must be a region such as eu-west-1")] | None = None
    """The bucket's region. Default: ask the server."""
    anonymous: bool = False
    """Send no credentials, as for a public bucket."""
    instance_role: bool = False
    """Allow asking an instance or container metadata service for credentials."""
    rescan: Timeout | None = None
    """A fixed pause between listings. Default: as often as its size allows, while in use."""
    timeout: Timeout = written("10s")
    """How long the server may be silent before a request is sent again."""

    @field_validator("prefix")
    @classmethod
    def _is_a_folder(cls, prefix: str) -> str:
        """Add the closing slash, so that the prefix `public` never serves `public-not/`."""
        if not prefix.isprintable():
            raise ValueError("must be printable text, such as ct/2024")
        return f"{prefix.removesuffix('/')}/" if prefix.strip("/") else ""

    @model_validator(mode="after")
    def _has_one_identity(self) -> Self:
        if self.anonymous and self.instance_role:
            raise Misfit("instance_role", "is set, and so is anonymous. Keep one")
        return self

    @property
    def url(self) -> str:
        """The bucket and its prefix, as the command line takes them."""
        return f"{SCHEME}{self.bucket}/{self.prefix}"

    @property
    def address(self) -> str:
        """The text that tells this archive from any other, so that no two share an index."""
        # Two servers may have buckets of one name, and the environment may choose the server.
        chosen = (os.environ.get(name, "") for name in (*ENDPOINT_VARIABLES, "AWS_PROFILE"))
        return f"{self.url} {self.endpoint or ' '.join(chosen)}"


def parse_url(url: str) -> dict[str, str]:
    """Return the settings that `s3://bucket/prefix` names. As in Amazon's tools, it is literal."""
    bucket, _, prefix = url.removeprefix(SCHEME).partition("/")
    return {"bucket": bucket, "prefix": prefix}
