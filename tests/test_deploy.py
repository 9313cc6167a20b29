"""The compose files, as far as they can be checked without a container engine."""

import pytest
import yaml

from fedsitl.node.settings import NodeSettings
from tests.cli.command import ROOT, python

FILES = [ROOT / "deploy" / name for name in ("docker-compose.yml", "hospital.yml")]


def test_both_files_follow_the_compose_schema():
    checked = python("-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", *FILES)
    assert "ok" in checked.stdout


@pytest.mark.parametrize("path", FILES)
def test_nodes_are_read_only_and_their_settings_exist_and_hold_no_secret(path):
    known = {f"FEDSITL_{name.upper()}" for name in (*NodeSettings.model_fields, "site")}
    for name, service in yaml.safe_load(path.read_text())["services"].items():
        environment = service["environment"]
        assert {key for key in environment if key.startswith("FEDSITL_")} <= known
        assert all(key.endswith("_FILE") for key in environment if "PASSWORD" in key)
        assert "fedsitl:" not in environment.get("FEDSITL_DATABASE_URL", "")
        if name not in ("prepare", "database"):
            assert (service["read_only"], service.get("user")) == (True, None)
            assert any(volume.endswith(":/site:ro") for volume in service["volumes"])
