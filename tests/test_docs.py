import re

import pytest

from tests.cli.command import ROOT


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_a_pages_python_runs_from_top_to_bottom(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)
    exec("\n".join(blocks), {})
    assert "estimate" in capsys.readouterr().out
