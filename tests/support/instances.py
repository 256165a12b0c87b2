"""Small instances, written by pydicom."""

from io import BytesIO
from itertools import count

import numpy as np
from pydicom import Dataset, dcmread, dcmwrite, uid
from pydicom.data import get_testdata_file
from pydicom.dataset import FileMetaDataset
from pydicom.encaps import encapsulate

STUDY, SERIES = "1.2.3", "1.2.3.1"
PLANTED_NAME = "Zanzibarov^Quillon"
"""Every test patient has it, so that no log or metric may."""

_numbers = count(100_000)  # of one length, so that UIDs sort in the order that they were made


def dataset(syntax=uid.ExplicitVRLittleEndian, **attributes):
    """An instance with no pixels. An attribute given as None is left out."""
    ds = Dataset()
    ds.file_meta = FileMetaDataset()
    ds.file_meta.TransferSyntaxUID = syntax
    defaults = {
        "SOPClassUID": uid.SecondaryCaptureImageStorage,
        "SOPInstanceUID": f"1.2.3.99.{next(_numbers)}",
        "StudyInstanceUID": STUDY,
        "SeriesInstanceUID": SERIES,
        "PatientName": PLANTED_NAME,
        "PatientID": "P1",
        "Modality": "OT",
    }
    ds.update({k: v for k, v in (defaults | attributes).items() if v is not None})
    return ds


def image(pixels, *, frames=None, rows=2, columns=2, bits=8, samples=1, **attributes):
    """An instance whose Pixel Data is these bytes."""
    description = {
        "Rows": rows,
        "Columns": columns,
        "SamplesPerPixel": samples,
        "PhotometricInterpretation": "RGB" if samples == 3 else "MONOCHROME2",
        "PlanarConfiguration": 0 if samples == 3 else None,
        "BitsAllocated": bits,
        "BitsStored": bits,
        "HighBit": bits - 1,
        "PixelRepresentation": 0,
        "NumberOfFrames": frames,
    }
    ds = dataset(**description | attributes)
    if pixels is not None:
        ds.add_new("PixelData", "OW" if bits > 8 else "OB", pixels)
    return ds


def cine(frames, **attributes):
    """Native 8-bit frames of one row each."""
    return image(b"".join(frames), frames=len(frames), rows=1, columns=len(frames[0]), **attributes)


def noise(frames=1, rows=16, columns=16, samples=1, bits=16, seed=0):
    """An array of frames, and a native instance of it."""
    shape = (frames, rows, columns, samples)
    array = np.random.default_rng(seed).integers(0, 1 << bits, shape).astype(f"<u{bits // 8}")
    size = {"rows": rows, "columns": columns, "samples": samples, "bits": bits}
    return array, image(array.tobytes(), frames=frames, **size)


def fake_jpeg(number, size=40):
    """Has the markers of a JPEG stream, and nothing to decode."""
    return b"\xff\xd8\xff\xe0" + bytes([number]) * (size - 6) + b"\xff\xd9"


def encapsulated(streams, syntax=uid.JPEGBaseline8Bit, *, fragments=1, table=True, **attributes):
    value = encapsulate(streams, fragments_per_frame=fragments, has_bot=table)
    ds = image(value, **{"frames": len(streams), "syntax": syntax} | attributes)
    ds["PixelData"].is_undefined_length = True
    return ds


def rle(ds):
    """The same instance, compressed by pydicom."""
    ds.compress(uid.RLELossless, encoding_plugin="pydicom", generate_instance_uid=False)
    return ds


def item(**attributes):
    ds = Dataset()
    ds.update(attributes)
    return ds


def example(name):
    """A file that ships with pydicom."""
    with open(get_testdata_file(name, download=False), "rb") as file:
        return file.read()


def to_bytes(instance):
    if isinstance(instance, bytes):
        return instance
    file = BytesIO()
    dcmwrite(file, instance, enforce_file_format=True)
    return file.getvalue()


def read(data):
    return dcmread(BytesIO(data), force=True)


def path_of(instance, level="instances"):
    """Its URL below the service, or that of its `studies` or `series`."""
    ds = read(instance) if isinstance(instance, bytes) else instance
    path = ""
    for name, value in (
        ("studies", ds.StudyInstanceUID),
        ("series", ds.SeriesInstanceUID),
        ("instances", ds.SOPInstanceUID),
    ):
        path += f"/{name}/{value}"
        if name == level:
            return path
    raise ValueError(level)
