"""The view's tables. The file is named for this text, so any change to it starts a new one.

`study`, `series`, `instance` and `patient` are pseudonyms, and each `record` is de-identified.
Only the columns whose names start with `real` identify anyone. `place` orders search results.
"""

_INSTANCE_COLUMNS = """study TEXT NOT NULL, series TEXT NOT NULL, instance TEXT NOT NULL,
    patient TEXT NOT NULL, real_series TEXT NOT NULL, real_instance TEXT NOT NULL,
    withheld INTEGER NOT NULL, sop_class TEXT NOT NULL, place TEXT NOT NULL, record BLOB NOT NULL,
    PRIMARY KEY (study, series, instance)"""
_SERIES_COLUMNS = """study TEXT NOT NULL, series TEXT NOT NULL, patient TEXT NOT NULL,
    real_patient TEXT NOT NULL, place TEXT NOT NULL, record BLOB NOT NULL,
    study_record BLOB NOT NULL, instances INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (study, series, patient)"""

SCHEMA = f"""
CREATE TABLE IF NOT EXISTS members (
    study TEXT PRIMARY KEY, real_study TEXT NOT NULL, real_patients TEXT NOT NULL,
    fingerprint TEXT NOT NULL DEFAULT '',  -- of the archive's matches when it was last read
    patients TEXT NOT NULL, line INTEGER NOT NULL,
    read_at REAL NOT NULL DEFAULT 0, notices TEXT NOT NULL DEFAULT '[]',
    doubtful INTEGER NOT NULL DEFAULT 0  -- whether a notice says that its rows may be short
);
CREATE INDEX IF NOT EXISTS in_doubt ON members (study) WHERE doubtful;
CREATE TABLE IF NOT EXISTS studies (  -- a row for each patient who has something to show in it
    study TEXT NOT NULL, patient TEXT NOT NULL, real_patient TEXT NOT NULL, place TEXT NOT NULL,
    instances INTEGER NOT NULL, record BLOB NOT NULL, PRIMARY KEY (study, patient)
);
CREATE INDEX IF NOT EXISTS newest ON studies (place);
CREATE INDEX IF NOT EXISTS by_patient ON studies (patient, place);
CREATE TABLE IF NOT EXISTS series ({_SERIES_COLUMNS});
CREATE INDEX IF NOT EXISTS by_series ON series (series);
CREATE TABLE IF NOT EXISTS instances ({_INSTANCE_COLUMNS});
CREATE INDEX IF NOT EXISTS by_instance ON instances (instance);
CREATE INDEX IF NOT EXISTS in_order ON instances (study, series, place);
CREATE INDEX IF NOT EXISTS hidden ON instances (study, series) WHERE withheld;
CREATE TABLE IF NOT EXISTS followed (name TEXT PRIMARY KEY, position INTEGER);  -- in each log
CREATE TABLE IF NOT EXISTS plans (
    study TEXT NOT NULL, series TEXT NOT NULL, instance TEXT NOT NULL, stamp TEXT NOT NULL,
    withheld INTEGER NOT NULL, plan BLOB NOT NULL, PRIMARY KEY (study, series, instance)
);
CREATE TABLE IF NOT EXISTS pages (  -- those after a plan's first
    study TEXT NOT NULL, series TEXT NOT NULL, instance TEXT NOT NULL, stamp TEXT NOT NULL,
    start INTEGER NOT NULL, pieces BLOB NOT NULL,
    PRIMARY KEY (study, series, instance, stamp, start)
);
-- These hold what is being read from the archive. Only the connection that writes uses them.
CREATE TEMP TABLE found (
    study TEXT NOT NULL, real_study TEXT NOT NULL, real_patient TEXT NOT NULL, digest TEXT NOT NULL,
    patient TEXT NOT NULL, line INTEGER NOT NULL, PRIMARY KEY (study, digest)
);
CREATE TEMP TABLE checked (study TEXT PRIMARY KEY);  -- on their own, since `found` was begun
CREATE TEMP TABLE new_series ({_SERIES_COLUMNS});
CREATE TEMP TABLE new_instances ({_INSTANCE_COLUMNS});
"""
