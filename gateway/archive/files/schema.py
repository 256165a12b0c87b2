"""The index's tables.

The index file is named for this text, so any change to it, even in a comment, starts a new index.
"""

from gateway.archive.files import catalog, changes, mounts, omissions, rejections

SCHEMA = f"""
CREATE TABLE IF NOT EXISTS files (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- never reused: other content gets a new row
    path BLOB NOT NULL UNIQUE,
    size INTEGER NOT NULL, modified INTEGER NOT NULL, changed INTEGER NOT NULL,
    inode INTEGER NOT NULL, etag TEXT NOT NULL,
    problem TEXT,  -- why it is skipped
    study TEXT NOT NULL, series TEXT NOT NULL, instance TEXT NOT NULL,
    pending_until REAL,  -- a skipped file counts as pending until this time
    patient TEXT NOT NULL, sop_class TEXT NOT NULL, number INTEGER NOT NULL,
    rejected INTEGER NOT NULL  -- whether a rejection note names it
);
-- Ids start at the time in microseconds, so that a rebuilt index doesn't reuse them either.
INSERT INTO sqlite_sequence SELECT 'files', CAST((julianday() - 2460000) * 864e8 AS INTEGER)
    WHERE NOT EXISTS (SELECT 1 FROM sqlite_sequence WHERE name = 'files');
CREATE INDEX IF NOT EXISTS served ON files (study, series, instance, path) WHERE problem IS NULL;
CREATE INDEX IF NOT EXISTS by_instance ON files (instance);
CREATE INDEX IF NOT EXISTS by_inode ON files (inode);
CREATE INDEX IF NOT EXISTS latest_skipped ON files (id) WHERE problem IS NOT NULL;
CREATE TABLE IF NOT EXISTS contents (
    id INTEGER PRIMARY KEY, record BLOB NOT NULL, description BLOB NOT NULL
);
CREATE TABLE IF NOT EXISTS mount (only INTEGER PRIMARY KEY, identity TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS totals (
    only INTEGER PRIMARY KEY, studies INTEGER, instances INTEGER, skipped INTEGER, files INTEGER,
    found INTEGER  -- how many missing files have turned up again
);
INSERT OR IGNORE INTO totals VALUES (1, 0, 0, 0, 0, 0);
CREATE TRIGGER IF NOT EXISTS file_added AFTER INSERT ON files BEGIN
    UPDATE totals SET files = files + 1,
        skipped = skipped + (new.problem IS NOT NULL OR new.rejected);
END;
CREATE TRIGGER IF NOT EXISTS file_removed AFTER DELETE ON files BEGIN
    UPDATE totals SET files = files - 1,
        skipped = skipped - (old.problem IS NOT NULL OR old.rejected);
    DELETE FROM contents WHERE id = old.id;
END;
CREATE TRIGGER IF NOT EXISTS file_rejected AFTER UPDATE OF rejected ON files
    WHEN new.problem IS NULL
    BEGIN UPDATE totals SET skipped = skipped + new.rejected - old.rejected; END;
{omissions.SCHEMA}
{rejections.SCHEMA}
{mounts.SCHEMA}
{catalog.SCHEMA}
{changes.SCHEMA}
"""
