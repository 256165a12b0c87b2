"""Instances that aren't plain images: a slide, a PDF and a report."""

from io import BytesIO

import PIL.Image
import PIL.ImageCms
from pydicom import uid

from tests.support.instances import dataset, encapsulated, item
from tests.support.ohif import jpeg, quadrants

TILE = 256
PAPER = (40, 160, 220)
FINDING = "No focal lesion is seen."


def _code(value, meaning, scheme="DCM"):
    return item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)


def slide(**attributes):
    """Four JPEG tiles, each of one colour of `QUADRANTS`."""
    picture, spacing = quadrants(2 * TILE), 0.001
    corners = [(x, y) for y in (0, TILE) for x in (0, TILE)]
    measures = item(PixelSpacing=[spacing, spacing], SliceThickness=spacing)
    light = item(
        OpticalPathIdentifier="1",
        IlluminationTypeCodeSequence=[_code("111744", "Brightfield illumination")],
        IlluminationColorCodeSequence=[_code("414298005", "Full Spectrum", "SCT")],
        ICCProfile=PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes(),
    )
    origin = item(XOffsetInSlideCoordinateSystem=20, YOffsetInSlideCoordinateSystem=40)
    return encapsulated(
        [jpeg(picture.crop((x, y, x + TILE, y + TILE))) for x, y in corners],
        rows=TILE,
        columns=TILE,
        samples=3,
        PhotometricInterpretation="YBR_FULL_422",
        SOPClassUID=uid.VLWholeSlideMicroscopyImageStorage,
        Modality="SM",
        ImageType=["ORIGINAL", "PRIMARY", "VOLUME", "NONE"],
        FrameOfReferenceUID="1.2.3.2",
        ContainerIdentifier="S1",
        SpecimenDescriptionSequence=[item(SpecimenIdentifier="S1", SpecimenUID="1.2.3.3")],
        DimensionOrganizationType="TILED_FULL",
        TotalPixelMatrixColumns=2 * TILE,
        TotalPixelMatrixRows=2 * TILE,
        TotalPixelMatrixFocalPlanes=1,
        TotalPixelMatrixOriginSequence=[origin],
        ImageOrientationSlide=[0, -1, 0, -1, 0, 0],
        ImagedVolumeWidth=2 * TILE * spacing,
        ImagedVolumeHeight=2 * TILE * spacing,
        ImagedVolumeDepth=1,
        NumberOfOpticalPaths=1,
        OpticalPathSequence=[light],
        SharedFunctionalGroupsSequence=[item(PixelMeasuresSequence=[measures])],
        **attributes,
    )


def pdf(**attributes):
    """One page, which is all of the colour `PAPER`."""
    file = BytesIO()
    PIL.Image.new("RGB", (420, 595), PAPER).save(file, "PDF")
    return dataset(
        SOPClassUID=uid.EncapsulatedPDFStorage,
        Modality="DOC",
        MIMETypeOfEncapsulatedDocument="application/pdf",
        EncapsulatedDocument=file.getvalue(),
        **attributes,
    )


def report(text=FINDING, **attributes):
    finding = item(
        RelationshipType="CONTAINS",
        ValueType="TEXT",
        ConceptNameCodeSequence=[_code("121071", "Finding")],
        TextValue=text,
    )
    return dataset(
        SOPClassUID=uid.BasicTextSRStorage,
        Modality="SR",
        ValueType="CONTAINER",
        ConceptNameCodeSequence=[_code("18748-4", "Diagnostic imaging report", "LN")],
        ContinuityOfContent="SEPARATE",
        ContentSequence=[finding],
        **attributes,
    )
