"""A seeded model of a hospital's week: what happens to its archive, and what clients must see."""

import asyncio
import random
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from time import monotonic

import aiohttp
from pydicom import Dataset, uid

from tests.support.gateway import AS_STORED, eventually
from tests.support.instances import dataset, image, item, read, to_bytes

_STUDY, _SOP, _ID, _NAME = "0020000D", "00080018", "00100020", "00100010"
EVENTS = ("rename", "merge", "move", "add", "reject", "delete", "admit")


@dataclass
class Study:
    uid: str
    patient: tuple[str, str]
    """The Patient ID and name."""
    day: str
    images: dict[str, Dataset] = field(default_factory=dict)
    gone: list[Dataset] = field(default_factory=list)
    changed: float = float("inf")
    """When its latest change ended. It is infinite during one."""


def rejection_note(rejected):
    """A note "Rejected for Patient Safety Reasons" (IHE IOCM) that names one image."""
    named = item(
        ReferencedSOPClassUID=rejected.SOPClassUID, ReferencedSOPInstanceUID=rejected.SOPInstanceUID
    )
    series = item(SeriesInstanceUID=rejected.SeriesInstanceUID, ReferencedSOPSequence=[named])
    title = item(CodeValue="113037", CodingSchemeDesignator="DCM", CodeMeaning="Rejected")
    return dataset(
        SOPClassUID=uid.KeyObjectSelectionDocumentStorage,
        Modality="KO",
        StudyInstanceUID=rejected.StudyInstanceUID,
        SeriesInstanceUID=f"{rejected.StudyInstanceUID}.9",
        PatientID=rejected.PatientID,
        PatientName=rejected.PatientName,
        ConceptNameCodeSequence=[title],
        CurrentRequestedProcedureEvidenceSequence=[
            item(StudyInstanceUID=rejected.StudyInstanceUID, ReferencedSeriesSequence=[series])
        ],
        ContentSequence=[
            item(RelationshipType="CONTAINS", ValueType="IMAGE", ReferencedSOPSequence=[named])
        ],
    )


class Hospital:
    """The truth, which it also writes to a site: a thing with `put`, `delete` and `reject`.

    `patience` is the age from which on a change must show. `uid_of` and `patient_of` say how the
    gateway shows a UID and a patient.
    """

    def __init__(self, seed, site, patience, uid_of=str, patient_of=tuple):
        self.pick, self.site, self.patience = random.Random(seed), site, patience
        self.uid_of, self.patient_of = uid_of, patient_of
        self.studies, self.checked, self._numbers = [], 0, count(1)
        for _ in range(12):
            self.admit()
        for _ in range(9):
            self.add(self.studies[0], series=1)  # Its list is longer than the cap.

    def admit(self, _=None):
        number = next(self._numbers)
        day = self.pick.choice(["", "20240105", "20240105", f"2025{number % 12 + 1:02}01"])
        self.studies.append(study := Study(f"1.2.{number}", self._new_patient(), day))
        for _ in range(self.pick.randint(2, 4)):
            self.add(study)

    def add(self, study, series=None):
        study.changed, series = float("inf"), series or self.pick.randint(1, 2)
        earlier = [*study.images.values(), *study.gone]
        new = image(
            self.pick.randbytes(4),
            SOPClassUID=uid.CTImageStorage,
            Modality="CT",
            StudyInstanceUID=study.uid,
            SeriesInstanceUID=f"{study.uid}.{series}",
            SeriesNumber=series,
            InstanceNumber=1 + sum(each.SeriesNumber == series for each in earlier),
            StudyDate=study.day,
            PatientID=study.patient[0],
            PatientName=study.patient[1],
        )
        study.images[new.SOPInstanceUID] = new
        self.site.put([new])
        study.changed = monotonic()

    def delete(self, study, how="delete"):
        if len(study.images) > 1:
            study.changed = float("inf")
            study.gone.append(study.images.pop(self.pick.choice(list(study.images))))
            getattr(self.site, how)(study.gone[-1])
            study.changed = monotonic()

    def reject(self, study):
        self.delete(study, "reject")

    def rename(self, study):
        self._refile(self._of(study.patient), (study.patient[0], self._new_patient()[1]))

    def merge(self, study):
        self._refile(self._of(study.patient), self.pick.choice(self.studies).patient)

    def move(self, study):
        self._refile([study], self.pick.choice(self.studies).patient)

    def _new_patient(self):
        number = next(self._numbers)
        return f"P{number:03}", f"Name{number:03}^Pat"

    def _of(self, patient):
        return [study for study in self.studies if study.patient == patient]

    def _refile(self, studies, patient):
        for study in studies:
            study.changed, study.patient = float("inf"), patient
            for each in study.images.values():
                each.PatientID, each.PatientName = patient
        self.site.put([each for study in studies for each in study.images.values()])
        for study in studies:
            study.changed = monotonic()

    async def week(self, gateway, *, lists_studies=True):
        """Make each kind of change each day, while clients ask. Each evening, all must work.

        Without `lists_studies`, new studies and the list of all studies are not asked for.
        """
        everything = [self._retrieve, self._metadata, self._image, self._instances]
        most = None if lists_studies else len(self.studies)
        for _ in range(7):
            client = asyncio.create_task(self._keep_asking(gateway, everything, most))
            for event in self.pick.sample(EVENTS, len(EVENTS)):
                getattr(self, event)(self.pick.choice(self.studies))
                await asyncio.sleep(0.02)
            await asyncio.sleep(self.patience)
            self._is_open = False
            await client
            for study in self.studies[:most]:
                for ask in everything[::-1]:
                    await eventually(partial(ask, gateway, study))
            if lists_studies:
                await eventually(partial(self._list, gateway))

    async def _keep_asking(self, gateway, questions, most):
        pick, self._is_open = random.Random(self.pick.random()), True
        while self._is_open:
            study, began = pick.choice(self.studies[:most]), monotonic()
            try:
                await pick.choice(questions)(gateway, study)
            except (AssertionError, aiohttp.ClientError):
                if study.changed + self.patience <= began:
                    raise
            await asyncio.sleep(self.patience / 200)

    def _expected(self, study):
        self.checked += 1
        patient = self.patient_of(study.patient)
        return sorted((self.uid_of(each), patient) for each in study.images)

    async def _retrieve(self, gateway, study):
        reply = await gateway.get(f"/studies/{self.uid_of(study.uid)}", AS_STORED)
        if reply.status == 200:
            files = map(read, reply.bodies)
            found = [(f.SOPInstanceUID, (f.PatientID, str(f.PatientName))) for f in files]
            assert sorted(found) == self._expected(study)
        return reply.status == 200

    async def _rows(self, gateway, study, resource):
        reply = await gateway.get(f"/studies/{self.uid_of(study.uid)}/{resource}")
        assert reply.status != 204
        if reply.status == 200:
            found = [(row[_SOP]["Value"][0], _patient(row)) for row in reply.json]
            assert sorted(found) == self._expected(study)
        return reply.status == 200

    async def _metadata(self, gateway, study):
        return await self._rows(gateway, study, "metadata")

    async def _instances(self, gateway, study):
        return await self._rows(gateway, study, "instances?includefield=PatientID,PatientName")

    async def _image(self, gateway, study):
        """Ask for one image that is there, and for the latest that has gone."""
        there, *gone = [
            await gateway.get(self._path(each), "application/dicom")
            for each in [next(iter(study.images.values())), *study.gone[-1:]]
        ]
        assert there.status != 404
        assert all(reply.status >= 400 for reply in gone)
        if there.status == 200:
            file = read(there.body)
            assert (file.PatientID, str(file.PatientName)) == self.patient_of(study.patient)
        return there.status == 200 and all(reply.status == 404 for reply in gone)

    def _path(self, each):
        uids = each.StudyInstanceUID, each.SeriesInstanceUID, each.SOPInstanceUID
        return "/studies/{}/series/{}/instances/{}".format(*map(self.uid_of, uids))

    async def _list(self, gateway):
        found = []
        while not len(found) % 8:
            reply = await gateway.get(f"/studies?limit=8&offset={len(found)}")
            if reply.status not in (200, 204):
                return False
            if not reply.body:
                break
            found += [
                (row[_STUDY]["Value"][0], _patient(row), row["00201208"]["Value"][0])
                for row in reply.json
            ]
        held = (
            (self.uid_of(s.uid), self.patient_of(s.patient), len(s.images)) for s in self.studies
        )
        assert sorted(found) == sorted(held)
        return True


def _patient(row):
    return row[_ID]["Value"][0], row[_NAME].get("Value", [{}])[0].get("Alphabetic", "")


class FileSite:
    """A folder or a bucket, given as a mapping of names to bytes."""

    def __init__(self, files):
        self.files = files

    def put(self, instances):
        for each in instances:
            self.files[self._name(each)] = to_bytes(each)

    def delete(self, instance):
        del self.files[self._name(instance)]

    def reject(self, instance):
        self.put([rejection_note(instance)])

    def _name(self, instance):
        return f"{instance.StudyInstanceUID}/{instance.SOPInstanceUID}.dcm"


class FolderFiles:
    """A folder as a mapping. Files are rewritten in place."""

    def __init__(self, root):
        self.root = root

    def __setitem__(self, name, data):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).write_bytes(data)

    def __delitem__(self, name):
        (self.root / name).unlink()


class PacsSite:
    """The test PACS. A PACS acts on a rejection note itself."""

    def __init__(self, pacs):
        self.pacs = pacs

    def put(self, instances):
        for each in instances:
            self.pacs.add(to_bytes(each))

    def delete(self, instance):
        self.pacs.remove(instance.SOPInstanceUID)

    reject = delete


class SplitSite:
    """Several sites. Each has some series of a study, and the first has all rejection notes."""

    def __init__(self, *sites):
        self.sites, self.rejected = sites, []

    def put(self, instances):
        latest = {each.StudyInstanceUID: each for each in instances}
        # An archive that hasn't seen the note corrects a rejected image with the rest of its study.
        unaware = [each for each in self.rejected if each.StudyInstanceUID in latest]
        for each in unaware:
            other = latest[each.StudyInstanceUID]
            each.PatientID, each.PatientName = other.PatientID, other.PatientName
        for each in [*instances, *unaware]:
            self._of(each).put([each])

    def delete(self, instance):
        self._of(instance).delete(instance)

    def reject(self, instance):
        self.rejected.append(instance)
        self.sites[0].reject(instance)

    def _of(self, instance):
        study, series = map(int, instance.SeriesInstanceUID.split(".")[-2:])
        return self.sites[(study + series) % len(self.sites)]
