import pytest
from pydicom import uid
from pynetdicom.presentation import AllStoragePresentationContexts

from gateway.dicom.syntaxes import EXPLICIT, IMPLICIT, SYNTAXES, Codec, lookup
from gateway.dimse.contexts import STUDY_ROOT_GET, ProposedContext
from gateway.dimse.storage_contexts import plan_get

SERVICES = [ProposedContext(STUDY_ROOT_GET)]
EVERY_CLASS = [context.abstract_syntax for context in AllStoragePresentationContexts]


def syntaxes_by_class(plan):
    found = {}
    for context in plan[len(SERVICES) :]:
        (syntax,) = context.syntaxes
        assert context.scp_role
        found.setdefault(context.sop_class, []).append(syntax)
    return found


@pytest.mark.parametrize("classes", [[], [uid.CTImageStorage], ["2.25.9"], EVERY_CLASS])
def test_every_set_fits_and_leads_each_class_with_uncompressed_syntaxes(classes):
    covered = set()
    for plan in plan_get(SERVICES, classes):
        assert plan[0] == SERVICES[0]
        assert len(set(plan)) == len(plan) <= 128
        for sop_class, syntaxes in syntaxes_by_class(plan).items():
            assert syntaxes[:2] == [EXPLICIT, IMPLICIT]
            covered.add(sop_class)

    assert covered >= set(classes or EVERY_CLASS)


def test_a_usual_study_needs_one_set_for_every_compressed_syntax():
    plan = next(plan_get(SERVICES, [uid.CTImageStorage, "2.25.9", uid.EnhancedSRStorage]))

    compressed = {s.uid for s in SYNTAXES.values() if s.codec is not Codec.NATIVE}
    assert set(syntaxes_by_class(plan)["2.25.9"]) >= compressed
    assert set(syntaxes_by_class(plan)[uid.CTImageStorage]) >= compressed


def test_a_class_that_the_pacs_names_is_offered_every_syntax_whatever_its_name():
    offered = {}
    for plan in plan_get(SERVICES, EVERY_CLASS):
        for sop_class, syntaxes in syntaxes_by_class(plan).items():
            offered.setdefault(sop_class, set()).update(syntaxes)

    compressed = {s.uid for s in SYNTAXES.values() if s.codec is not Codec.NATIVE}
    assert [name for name in EVERY_CLASS if not offered[name] >= compressed] == []


def test_the_first_guess_has_the_usual_classes_and_syntaxes():
    first = syntaxes_by_class(next(plan_get(SERVICES)))

    assert {uid.JPEGBaseline8Bit, uid.JPEGLSLossless} < set(first[uid.MRImageStorage])
    assert uid.RawDataStorage in first


def test_the_order_of_classes_makes_no_difference():
    classes = EVERY_CLASS[:20]

    assert list(plan_get(SERVICES, classes)) == list(plan_get(SERVICES, classes[::-1] * 2))


def test_uncompressed_only_offers_nothing_else():
    plans = plan_get(SERVICES, uncompressed_only=True)

    offered = {lookup(s) for plan in plans for context in plan for s in context.syntaxes}
    assert {(syntax.codec, syntax.deflated) for syntax in offered} == {(Codec.NATIVE, False)}
