import io
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

from fedsitl_cli.main import main

ROOT = Path(__file__).parents[2]


def python(*arguments, fails=False, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert (done.returncode != 0) == fails, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def fedsitl_process(*arguments, **options):
    return python("-m", "fedsitl_cli", *arguments, **options)


def fedsitl(*arguments, fails=False, cwd=".", input=""):
    """As `fedsitl_process`, but in this process, which saves the seconds of its imports."""
    out, errors = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO()
    given = {"argv": ["fedsitl", *map(str, arguments)], "stdin": io.StringIO(input)}
    with patch.multiple(sys, **given), chdir(cwd), redirect_stdout(out), redirect_stderr(errors):
        try:
            main()
        except SystemExit as end:
            code = end.code
    stderr = errors.getvalue() + (code if isinstance(code, str) else "")
    done = subprocess.CompletedProcess(arguments, code, out.buffer.getvalue().decode(), stderr)
    assert fails in (None, bool(code)), done.stdout + done.stderr
    return done
