"""What the index tells an administrator: its totals, and the files that need attention."""

from sqlite3 import Connection

from gateway.archive.health import IndexTotals


def totals(db: Connection) -> IndexTotals:
    query = "SELECT studies, instances, skipped, files - skipped - instances FROM totals"
    return IndexTotals(*db.execute(query).fetchone())


def skipped_files(db: Connection, after: str, count: int) -> list[tuple[str, str]]:
    """Return the next files that are skipped, repeated or in conflict, each with the reason."""
    rows = db.execute(
        """SELECT path, problem,
            (SELECT min(path) FROM files WHERE problem IS NULL AND instance = f.instance
                AND study = f.study AND series = f.series AND path < f.path) AS served,
            (SELECT min(path) FROM files WHERE problem IS NULL AND instance = f.instance
                AND path < f.path) AS same_uid,
            (SELECT 1 FROM studies WHERE study = f.study AND split) AS mixed
        FROM files AS f WHERE path > ? AND coalesce(problem, same_uid, mixed) IS NOT NULL
        ORDER BY path LIMIT ?""",
        (after.encode(errors="surrogateescape"), count),
    )
    return [(_text(path), problem or _conflict(*copies)) for path, problem, *copies, _ in rows]


def _text(path: bytes) -> str:
    return path.decode(errors="surrogateescape")


def _conflict(served: bytes | None, same_uid: bytes | None) -> str:
    if served:
        return f"It repeats the UIDs of {_text(served)}, which is served in its place."
    if same_uid:
        return (
            f"It has the SOP Instance UID of {_text(same_uid)}, in another series. Both are served."
        )
    return "Its study also has files of another patient. All are served."
