"""A PostgreSQL server of our own, on a socket in a temporary folder."""

import glob
import os
import shutil
import subprocess
import tempfile
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import psycopg

PASSWORD = "s3cr3t-w0rd"


def programs():
    """Debian keeps them off the PATH."""
    found = [shutil.which("initdb"), *sorted(glob.glob("/usr/lib/postgresql/*/bin/initdb"))[::-1]]
    return next((Path(path).resolve().parent for path in found if path), None)


class Server:
    def __init__(self, folder):
        self.folder, self.user = folder, "nobody" if os.geteuid() == 0 else None  # it refuses root
        (folder / "password").write_text(PASSWORD)
        if self.user:
            shutil.chown(folder, self.user)
        options = "--username=shop", "--pwfile=password", "--auth=password", "--encoding=UTF8"
        self.run(programs() / "initdb", "-D", "data", "--no-sync", "--locale=C", *options)

    def run(self, *command):
        subprocess.run(command, user=self.user, cwd=self.folder, check=True, capture_output=True)

    def start(self):
        options = f"-k {self.folder} -c listen_addresses=''"
        options += " -c default_transaction_isolation='repeatable read'"  # No test may need less.
        self.run(programs() / "pg_ctl", "start", "-D", "data", "-l", "log", "-o", options)

    def crash(self):
        self.run(programs() / "pg_ctl", "stop", "-D", "data", "-m", "immediate")

    def new_database(self, options=""):
        name = f"shop_{uuid.uuid4().hex}"
        address = {"host": str(self.folder), "user": "shop", "password": PASSWORD}
        with psycopg.connect(**address, dbname="postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return f"postgresql://shop:{PASSWORD}@/{name}?host={self.folder}"


@contextmanager
def pooler(server, url):
    """The `url` by way of PgBouncer, in transaction mode and with one connection to the server."""
    (server.folder / "pool.ini").write_text(
        f"[databases]\n* = host={server.folder} user=shop password={PASSWORD}\n[pgbouncer]\n"
        f"unix_socket_dir = {server.folder}\nauth_type = any\npool_mode = transaction\n"
        "default_pool_size = 1\n"
    )
    with subprocess.Popen(
        [pgbouncer(), "-q", "pool.ini"], user=server.user, cwd=server.folder
    ) as pool:
        try:
            while pool.poll() is None and not (server.folder / ".s.PGSQL.6432").exists():
                time.sleep(0.02)
            yield f"{url}&port=6432"
        finally:
            pool.kill()


def pgbouncer():
    return shutil.which("pgbouncer") or "/usr/sbin/pgbouncer"


@contextmanager
def running():
    with tempfile.TemporaryDirectory(prefix="mnlb") as folder:
        server = Server(Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.crash()
