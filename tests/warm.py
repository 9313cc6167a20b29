"""Commands and nodes in processes that are forked from a warm one, which saves their imports."""

import gc
import multiprocessing
import os
import subprocess
import sys
from importlib import import_module

from matplotlib.figure import Figure

from fedsitl.model.quantile.path import compile_solver
from fedsitl_cli.demo.processes import NodeProcess
from fedsitl_cli.main import main

for _module in ("source.app", "source.recovery", "target.app", "target.recovery"):
    import_module(f"fedsitl_{_module}")
# What a node would load only as it starts, or at its first call.
for _module in (
    "fedsitl.node.app.server",
    "httpcore",
    "psycopg",
    "sqlalchemy.dialects.postgresql.psycopg",
    "anyio._backends._asyncio",
    "uvicorn.protocols.http.auto",
):
    import_module(_module)
compile_solver()
gc.freeze()  # or each process would walk, and so copy, all that it inherits


class Forked:
    """As much of a `subprocess.Popen` as the tests need."""

    def __init__(self, log, arguments, environment=os.environ):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__])
        self._process = context.Process(target=_run, args=(log, arguments, dict(environment)))
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill
        self.terminate = self._process.terminate

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.wait()

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired("fedsitl", timeout)


class WarmNode(NodeProcess):
    def _launch(self, arguments, environment):
        return Forked(self.log, arguments, environment)


def refusal_to_serve(folder, *arguments):
    """What a command that would take over its process prints as it fails."""
    with Forked(log := folder / "refusal.log", arguments) as process:
        process.wait(60)
    assert process.returncode == 1
    assert "Traceback" not in log.read_text()
    return log.read_text()


def _run(log, arguments, environment):
    os.environ.clear()
    os.environ.update(environment)
    if "FEDSITL_TEST_NO_FIGURES" in environment:
        Figure.savefig = lambda *_, **__: None
    with log.open("w") as output:
        for stream in (1, 2):
            os.dup2(output.fileno(), stream)
    sys.argv = ["fedsitl", *map(str, arguments)]
    main()
