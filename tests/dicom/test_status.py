import pytest
from pynetdicom.status import code_to_category

from gateway.dicom.status import explain, is_stored


@pytest.mark.parametrize(
    ("status", "words"),
    [
        (0xA701, "A701: it is out of resources"),
        (0xA702, "can reach the gateway's AE title"),
        (0xC123, "C123: it could not process"),
        (0xB123, "a warning"),
        (0x1234, "a failure"),
    ],
)
def test_every_status_has_an_explanation(status, words):
    assert words in explain(status)


@pytest.mark.parametrize(
    "cited", ["1.2.840.99", "Doe^Jane", "[Jane Doe]", "'Jane Doe'", "id=Doe", "/data/doe", "840123"]
)
def test_a_comment_is_repeated_without_what_it_cites(cited):
    assert 'It said: "Can\'t read ... now".' in explain(0xC000, f"Can't read {cited} now\n")


def test_an_instance_is_stored_on_what_pynetdicom_calls_success_or_a_warning():
    codes = range(1 << 16)
    expected = [code for code in codes if code_to_category(code) in ("Success", "Warning")]

    assert list(filter(is_stored, codes)) == expected
