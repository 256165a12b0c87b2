"""Instances in transfer syntaxes that pydicom doesn't write."""

from tests.support.instances import to_bytes
from tests.support.oracle import explicit

ENCAPSULATED_UNCOMPRESSED = "1.2.840.10008.1.2.1.98"


def declaring(syntax, ds):
    """Return the file of an instance, with another Transfer Syntax UID and the same data set."""

    def element(uid):
        return explicit(0x00020010, "UI", uid.encode() + bytes(len(uid) % 2))

    data, old, new = to_bytes(ds), element(ds.file_meta.TransferSyntaxUID), element(syntax)
    length = int.from_bytes(data[140:144], "little") + len(new) - len(old)
    return data[:140] + length.to_bytes(4, "little") + data[144:].replace(old, new, 1)
