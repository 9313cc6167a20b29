"""A MariaDB server of the tests' own, on a loopback port."""

import os
import secrets
import shutil
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import pymysql
import pytest

from tests.postgres import PASSWORD, free_port


@contextmanager
def server():
    if not (program := shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("needs MariaDB's server")
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        options = ["--no-defaults", f"--datadir={folder}/data", "--innodb-log-file-size=4M"]
        options += ["--user=root"] if os.geteuid() == 0 else []
        subprocess.run(["mariadb-install-db", *options], check=True, capture_output=True)
        Path(folder, "first.sql").write_text(
            f"GRANT ALL ON *.* TO fedsitl@'127.0.0.1' IDENTIFIED BY '{PASSWORD}' WITH GRANT OPTION;"
        )
        options += [f"--port={port}", "--bind-address=127.0.0.1", f"--socket={folder}/socket"]
        options += [f"--init-file={folder}/first.sql", "--character-set-server=utf8mb4"]
        with subprocess.Popen([program, *options], stderr=subprocess.PIPE) as up:
            try:
                next(line for line in up.stderr if b"ready for connections" in line)
                threading.Thread(target=up.stderr.read, daemon=True).start()
                yield port
            finally:
                up.kill()


def new_database(port):
    name = f"test_{secrets.token_hex(6)}"
    with pymysql.connect(host="127.0.0.1", port=port, user="fedsitl", password=PASSWORD) as root:
        root.cursor().execute(f"CREATE DATABASE {name}")
    return f"mysql+pymysql://fedsitl:{PASSWORD}@127.0.0.1:{port}/{name}"
