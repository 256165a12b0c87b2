"""What every decoder returns, and the faults that they share."""

from dataclasses import dataclass

from gateway.dicom.pixels.codecs.native import Samples, wrong_size
from gateway.dicom.pixels.image import Image
from gateway.errors import Damaged


@dataclass(frozen=True, slots=True)
class Decoded:
    """A frame as its bit stream has it, before it is fitted to the attributes."""

    samples: Samples
    """Rows by columns by samples; of a signed type only if the stream says so."""
    precision: int
    """The bits of a sample. A negative number in an unsigned stream has its sign in the last."""
    ybr: bool
    """Whether three samples are luminance and chrominance, not RGB."""
    lossy: bool = False


def labelled_ybr(image: Image) -> bool:
    """Return whether the attributes say that the samples which were compressed are YBR."""
    return image.photometric in ("YBR_FULL", "YBR_FULL_422")


def check_shape(image: Image, rows: int, columns: int, samples: int) -> None:
    """Raise unless a stream's size fits the attributes, before a library allocates by it."""
    if (rows, columns, samples) != (image.rows, image.columns, image.samples):
        raise wrong_size()


def damaged(fault: str) -> Damaged:
    return Damaged(
        f"A compressed frame {fault}. Restore the instance from its source, "
        "or retrieve it undecoded with transfer-syntax=*."
    )


def cut_short() -> Damaged:
    return damaged("is cut short, or lacks part of its data")
