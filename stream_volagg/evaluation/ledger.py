"""The jobs of a sweep that are done, kept on disk so that it can resume."""

import sqlite3
from pathlib import Path

VERSION = 1


class Ledger:
    """Outcomes by key, in SQLite. One sweep holds the file at a time."""

    def __init__(self, path: Path | None) -> None:
        try:
            self._database = sqlite3.connect(path or ":memory:", timeout=0, isolation_level=None)
        except sqlite3.Error as error:
            raise OSError(f"{path}: {error}") from None
        try:
            self._prepare(path)
        except BaseException:
            self.close()
            raise

    def _prepare(self, path: Path | None) -> None:
        run = self._database.execute
        try:
            run("PRAGMA locking_mode = EXCLUSIVE")
            (version,) = run("PRAGMA user_version").fetchone()
            if version > VERSION:
                raise ValueError(f"{path} has version {version}; this release reads {VERSION}")
            run("PRAGMA journal_mode = WAL")
            run("PRAGMA synchronous = NORMAL")
            run("CREATE TABLE IF NOT EXISTS done (key TEXT PRIMARY KEY, outcome BLOB NOT NULL)")
            run(f"PRAGMA user_version = {VERSION}")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise ValueError(f"{path} is in use by another sweep") from None
            raise ValueError(f"{path}: {error}; delete it to start afresh") from None

    def get(self, key: str) -> bytes | None:
        row = self._database.execute("SELECT outcome FROM done WHERE key = ?", (key,)).fetchone()
        return row[0] if row else None

    def put(self, key: str, outcome: bytes) -> None:
        try:
            self._database.execute("REPLACE INTO done VALUES (?, ?)", (key, outcome))
        except sqlite3.Error as error:
            raise OSError(f"a finished job could not be recorded: {error}") from None

    def close(self) -> None:
        self._database.close()
