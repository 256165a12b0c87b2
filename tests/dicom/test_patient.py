"""The one rule for who is the same patient."""

from itertools import permutations

import pytest

from gateway.dicom.patient import PatientIdentity, people_in_study


def who(patient_id="", issuer="", name="", born="", oid=""):
    return PatientIdentity.from_values(patient_id, issuer, name, born, oid)


JO = {"name": "Doe^Jo", "born": "19700101"}


@pytest.mark.parametrize(
    ("one", "other", "in_study", "across_studies"),
    [
        (who("A"), who(" A "), True, True),
        (who("A"), who("a"), False, False),
        (who("A", "X"), who("A"), True, True),
        (who("A", "X"), who("A", "Y"), False, False),
        (who("A", oid="1.2"), who("A", oid="1.3"), False, False),
        (who("A", "X", **JO), who("A", "Y", **JO), True, False),
        (who("A", **JO), who("B", name="DOE^JO^^ ", born="1970.01.01"), True, False),
        (who("A", name="Doe^Jo"), who("B", name="Doe^Jo"), False, False),
        (who("A", **JO), who("B", name="Doe^Jo", born="19700102"), False, False),
        (who("A", name="Doe^Jo"), who("A", name="Roe^Jo"), True, True),
        (who("A", born="19700101"), who("A", born="19800101"), True, False),
        (who("A", born="19700101"), who("A"), True, True),
        (who(name="Müller^Jo"), who("A", name="MÜLLER^JO=ミュラー"), True, False),
        (who(name="Doe^Jo"), who("A", name="Roe^Jo"), False, False),
        (who(), who("A", **JO), True, False),
        (who(), who(), True, False),
    ],
)
def test_the_rule_holds_both_ways(one, other, in_study, across_studies):
    for first, second in (one, other), (other, one):
        assert first.is_same_in_study(second) is in_study
        assert first.is_same_across_studies(second) is across_studies


def test_an_instance_that_fits_two_people_is_given_to_neither_in_any_order():
    identities = who("A", "X"), who("A", "Y"), who("A"), who("B", **JO), who("B")

    for order in permutations(identities):
        assert people_in_study(order) == [
            [who("A", "X")],
            [who("A", "Y")],
            [who("B", **JO), who("B")],
            [who("A")],
        ]
