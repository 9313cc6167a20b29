"""A PostgreSQL server of the tests' own, on a loopback port."""

import os
import secrets
import shutil
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import make_url

PASSWORD = "pass-for-tests"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def server():
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
    if not found[0]:
        pytest.skip("needs PostgreSQL's server programs")
    programs = Path(found[0]).resolve().parent
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            command = [programs / program, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)
        run("initdb", "-U", "fedsitl", "-A", "scram-sha-256", "--pwfile=password", "-N", "-EUTF8")
        options = f"-p {port} -h 127.0.0.1 -k {folder} -F -c full_page_writes=off"
        run("pg_ctl", "start", "-w", "-l", f"{folder}/log", "-o", options)
        try:
            yield port
        finally:
            run("pg_ctl", "stop", "-m", "immediate")


@contextmanager
def new_database(port):
    """Dropped after use, before its hundreds of files reach the disk."""
    name, root = f"test_{secrets.token_hex(6)}", f"postgresql://fedsitl:{PASSWORD}@127.0.0.1:{port}"
    with psycopg.connect(f"{root}/postgres", autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        yield f"{root}/{name}"
        connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@contextmanager
def pooler(url):
    """PgBouncer in transaction mode before that database. It hands its sessions out in turn."""
    if not (program := shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("needs PgBouncer")
    user, port, behind = "postgres" if os.geteuid() == 0 else None, free_port(), make_url(url).port
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "users").write_text(f'"fedsitl" "{PASSWORD}"\n')
        Path(folder, "ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={behind}\n[pgbouncer]\nlisten_port = {port}\n"
            "listen_addr = 127.0.0.1\nunix_socket_dir =\nauth_type = scram-sha-256\n"
            "auth_file = users\npool_mode = transaction\nserver_round_robin = 1\n"
        )
        if user:
            shutil.chown(folder, user)
        with subprocess.Popen(
            [program, "ini"], user=user, cwd=folder, stderr=subprocess.PIPE
        ) as up:
            try:
                next(line for line in up.stderr if b"process up" in line)
                threading.Thread(target=up.stderr.read, daemon=True).start()
                yield url.replace(f":{behind}/", f":{port}/")
            finally:
                up.terminate()
