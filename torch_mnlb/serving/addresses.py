"""Where a store is, and how to connect to it. No error in here may quote a password."""

import re
import sqlite3
from pathlib import Path

import sqlalchemy as sql

from torch_mnlb._host import require

_IDLE_CONNECTIONS = 8
_FORMS = (
    "the store must be sqlite:///file.db or postgresql://user:password@host/database, "
    "with any @ in the password written as %40"
)


class Address:
    """`name` has no password, and `secrets` are what must be kept out of errors."""

    def __init__(self, text: str) -> None:
        self.file: Path | None = None
        self.secrets: list[str] = []
        self.is_sqlite = not re.match(r"postgres(ql)?(\+\w+)?://|(host|dbname|service)=", text)
        if self.is_sqlite:
            self._read_path(text)
        else:
            self._read_options(re.sub(r"^(\w+)\+\w+://", r"\1://", text))
        self.in_memory = self.is_sqlite and self.file is None

    def engine(self, timeout: float) -> sql.Engine:
        """Its connections open no transaction by themselves, and no thread waits for another's."""
        return sql.create_engine(
            "sqlite://" if self.is_sqlite else "postgresql+psycopg://",
            creator=self._to_sqlite if self.is_sqlite else lambda: self._to_postgres(timeout),
            poolclass=sql.QueuePool,
            # A database in memory lives in its one connection.
            pool_size=1 if self.in_memory else _IDLE_CONNECTIONS,
            max_overflow=0 if self.in_memory else -1,
            pool_use_lifo=True,
            hide_parameters=True,
        )

    def _read_path(self, text: str) -> None:
        if url := re.fullmatch(r"sqlite(?:\+pysqlite)?://(?:/([^?]*).*)?", text):
            text = url[1] or ""
        elif "://" in text or re.search(r":.*@|password=", text[2:]):
            raise ValueError(_FORMS)
        self.name = f"sqlite:///{text}"
        if text not in ("", ":memory:"):
            self.file = Path(text).expanduser().absolute()

    def _read_options(self, text: str) -> None:
        psycopg = require("psycopg", "postgres")
        try:
            self._options = psycopg.conninfo.conninfo_to_dict(text)
        except psycopg.Error:
            raise ValueError(_FORMS) from None
        user, host, port, database = (
            self._options.get(key, "") for key in ("user", "host", "port", "dbname")
        )
        # A bare @ or / in a password leaves a part of it in one of these.
        is_torn = "@" in host[1:] + database and "%40" not in text
        if is_torn or re.search("[^0-9,]", port) or re.search("://[^/?]*@[^/?]*@", text):
            raise ValueError(_FORMS)
        self.secrets = [value for key, value in self._options.items() if "password" in key]
        login = user + ":***" * bool(self.secrets)
        self.name = f"postgresql://{login}@{host}{port and ':'}{port}/{database}"

    def _to_sqlite(self) -> sqlite3.Connection:
        # `Database` does the waiting for locks, so that a waiting thread holds no connection.
        path = self.file or ":memory:"
        connection = sqlite3.connect(path, 0, isolation_level=None, check_same_thread=False)
        try:
            connection.executescript(
                "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA secure_delete=ON; "
                "PRAGMA foreign_keys=ON; PRAGMA journal_size_limit=16000000"
            )
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    def _to_postgres(self, timeout: float) -> object:
        options = {"connect_timeout": max(2, round(timeout)), "target_session_attrs": "read-write"}
        options |= {"keepalives_idle": 10, "keepalives_interval": 5, "keepalives_count": 3}
        options |= self._options | {"client_encoding": "UTF8"}
        # PgBouncer hands the next transaction to a server that lacks any prepared statement.
        connect = require("psycopg", "postgres").connect
        connection = connect(**options, autocommit=True, prepare_threshold=None)
        if (encoding := connection.info.parameter_status("server_encoding")) != "UTF8":
            connection.close()
            raise ValueError(
                f"{self.name} has the encoding {encoding}, which cannot hold every name; "
                "create the database with ENCODING 'UTF8'"
            )
        return connection
