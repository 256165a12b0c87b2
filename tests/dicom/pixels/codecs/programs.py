"""Hand generated frames to other toolkits' programs."""

import os
import shutil
import subprocess

import pydicom
import pytest
from pydicom.uid import SecondaryCaptureImageStorage

from gateway.dicom.syntaxes import EXPLICIT


def run(program, *arguments):
    if not shutil.which(program):
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"{program} is missing: install dcmtk and libgdcm-tools")
    subprocess.run([program, *arguments], check=True)


def write_instance(path, pixel_data, image, syntax=EXPLICIT, **attributes):
    dataset = pydicom.Dataset()
    dataset.file_meta = pydicom.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.SOPClassUID, dataset.SOPInstanceUID = SecondaryCaptureImageStorage, "2.25.1"
    dataset.Rows, dataset.Columns = image.rows, image.columns
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation = image.samples, image.photometric
    dataset.BitsAllocated, dataset.BitsStored = image.bits_allocated, image.bits_stored
    dataset.HighBit, dataset.PixelRepresentation = image.bits_stored - 1, int(image.signed)
    if image.samples > 1:
        dataset.PlanarConfiguration = int(image.planar)
    dataset.update(attributes)
    dataset.PixelData = pixel_data
    dataset.save_as(path, enforce_file_format=True)
