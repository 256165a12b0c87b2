"""An archive of the objects in an S3 bucket. Importing it loads botocore."""

from gateway.archive.files.s3.archive import BucketArchive

__all__ = ["BucketArchive"]
