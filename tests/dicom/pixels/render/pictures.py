"""Render small arrays, and read the result back."""

import io

import numpy as np
import PIL.Image
from msgspec.structs import replace
from pydicom import Dataset

from gateway.dicom.pixels.render.attributes import ATTRIBUTES
from gateway.dicom.pixels.render.options import parse_options
from gateway.dicom.pixels.render.picture import render
from tests.dicom.pixels.codecs.frames import describe, frame_of


def dataset(**attributes):
    result = Dataset()
    result.update(attributes)
    return result


def picture(samples, image=None, query=None, media_type="image/png", options=None, **attributes):
    attributes = dataset(**attributes)
    assert set(attributes.keys()) <= ATTRIBUTES
    samples = np.atleast_3d(samples)
    image = image or describe(
        bits=samples.itemsize * 8, rows=len(samples), columns=samples.shape[1]
    )
    options = options or parse_options(query or {}, thumbnail=False)
    file = render(frame_of(samples, image), image, attributes, options, media_type)
    return PIL.Image.open(io.BytesIO(file))


def row(values, cell="u2", photometric="MONOCHROME2", query=None, stored=None, **attributes):
    """The shades or colours that one row of pixels gets."""
    samples = np.array([values], cell)
    bits, kind = samples.itemsize * 8, samples.dtype.kind
    image = describe(photometric, bits, rows=1, columns=len(values), bits_stored=stored or bits)
    image = replace(image, signed=kind == "i", floating=kind == "f")
    return np.asarray(picture(samples, image, query, **attributes))[0].tolist()
