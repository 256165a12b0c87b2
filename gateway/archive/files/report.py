"""What the index tells an administrator: its totals, and the files that need attention."""

from sqlite3 import Connection

from gateway.archive.files import catalog
from gateway.archive.files.index import SERVED
from gateway.archive.health import IndexTotals
from gateway.dicom.describe.layout import Target


def totals(db: Connection) -> IndexTotals:
    query = "SELECT studies, instances, skipped, files - skipped - instances FROM totals"
    return IndexTotals(*db.execute(query).fetchone())


def skipped_files(db: Connection, after: str, count: int) -> list[tuple[str, str]]:
    """Return the next files that are skipped, repeated or in conflict, each with the reason."""
    rows = db.execute(
        f"""SELECT path, problem, study, series, instance,
            (SELECT min(path) FROM files WHERE {SERVED} AND instance = f.instance
                AND study = f.study AND series = f.series AND path < f.path) AS served,
            (SELECT min(path) FROM files WHERE {SERVED} AND instance = f.instance
                AND path < f.path) AS same_uid,
            rejected, (SELECT 1 FROM studies WHERE study = f.study AND split) AS mixed
        FROM files AS f
        WHERE path > ? AND (rejected OR coalesce(problem, same_uid, mixed) IS NOT NULL)
        ORDER BY path LIMIT ?""",
        (after.encode(errors="surrogateescape"), count),
    )
    found = []
    for path, problem, *uids, served, same_uid, rejected, _ in rows.fetchall():
        target = Target(*uids)
        reason = _rejection(db, target) if rejected else problem
        found.append((_text(path), reason or _conflict(db, target, served, same_uid)))
    return found


def _text(path: bytes) -> str:
    return path.decode(errors="surrogateescape")


def _rejection(db: Connection, target: Target) -> str:
    note, path = db.execute(
        """SELECT note, (SELECT min(path) FROM files WHERE instance = note) FROM rejections
        WHERE study = ? AND instance = ? ORDER BY note != instance""",
        (target.study, target.instance),
    ).fetchone()
    if note == target.instance:
        return "It is a rejection note. Neither it nor the instances that it names are served."
    return f"The rejection note {_text(path) if path else note} names it, so it is not served."


def _conflict(db: Connection, target: Target, served: bytes | None, same_uid: bytes | None) -> str:
    if catalog.has_several_patients(db, target):
        return (
            "Another file has its UIDs, and names another patient. "
            "The instance, its series and its study are refused until the wrong file is removed."
        )
    if served:
        return f"It repeats the UIDs of {_text(served)}, which is served in its place."
    if catalog.has_several_patients(db, target.its_series):
        return "Its series also has files of another patient, so the series and study are refused."
    if same_uid:
        return (
            f"It has the SOP Instance UID of {_text(same_uid)}, in another series. Both are served."
        )
    return "Its study also has files of another patient, and is refused. Its series is served."
