"""Our pictures agree with those of DCMTK's dcmj2pnm."""

import io

import numpy as np
import PIL.Image
import pydicom
import pytest
from pydicom.data import get_testdata_file
from pydicom.encaps import get_frame

from gateway.dicom.pixels import codecs
from gateway.dicom.pixels.render.attributes import ATTRIBUTES
from gateway.dicom.pixels.render.options import Options
from gateway.dicom.pixels.render.picture import render
from tests.dicom.pixels.codecs.frames import describe, frame_of, image_of, noise
from tests.dicom.pixels.codecs.programs import run, write_instance

WINDOW = {"WindowCenter": 300, "WindowWidth": 2500}


def difference(path, flags, folder):
    """The most by which any sample differs. DCMTK truncates where we round."""
    dataset = pydicom.dcmread(path)
    syntax, image = dataset.file_meta.TransferSyntaxUID, image_of(dataset)
    if syntax.is_compressed:
        stream = get_frame(dataset.PixelData, 0, number_of_frames=dataset.get("NumberOfFrames", 1))
        frame, image = codecs.decode(stream, syntax, image), codecs.decoded_image(syntax, image)
    else:
        frame = dataset.PixelData[: image.frame_bytes]
    attributes = pydicom.Dataset({e.tag: e for e in dataset if e.tag in ATTRIBUTES})
    ours = render(frame, image, attributes, Options(icc_profile="no"), "image/png")
    run("dcmj2pnm", "--no-overlays", "--write-raw-pnm", *flags.split(), path, folder / "theirs")
    with PIL.Image.open(folder / "theirs") as theirs:
        return np.abs(np.array(PIL.Image.open(io.BytesIO(ours)), int) - np.array(theirs)).max()


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("CT_small.dcm", "--min-max-window"),
        ("MR_small.dcm", "--use-window 1"),
        ("MR_small_RLE.dcm", "--use-window 1"),
        ("JPGExtended.dcm", "--min-max-window"),
        ("liver_1frame.dcm", "--min-max-window"),
        ("examples_palette.dcm", ""),
        ("examples_rgb_color.dcm", ""),
        ("examples_ybr_color.dcm", ""),
        ("SC_ybr_full_422_uncompressed.dcm", ""),
        ("SC_rgb_jpeg_dcmtk.dcm", ""),
    ],
)
def test_real_images(tmp_path, name, flags):
    assert difference(get_testdata_file(name, download=False), flags, tmp_path) <= 1


@pytest.mark.parametrize(
    ("photometric", "attributes"),
    [
        ("MONOCHROME1", {}),
        ("MONOCHROME2", {"PresentationLUTShape": "INVERSE"}),
        ("MONOCHROME2", {"VOILUTFunction": "SIGMOID"}),
        ("MONOCHROME2", {"RescaleSlope": -1.5, "RescaleIntercept": 100}),
    ],
)
def test_greyscale_transforms(tmp_path, photometric, attributes):
    image = describe(photometric, bits_stored=12, signed=True)
    write_instance(tmp_path / "in", frame_of(noise(image), image), image, **WINDOW, **attributes)

    assert difference(tmp_path / "in", "--use-window 1", tmp_path) <= 1
