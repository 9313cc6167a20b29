"""Register the compose network's sources with its target.

Usage: connect.py SITES STATES TARGET=URL SOURCE=URL...
"""

import os
import subprocess
import sys

import httpx


def main(sites: str, states: str, *centers: str) -> None:
    def token(center: str, role: str, holder: str) -> str:
        create = [
            "token",
            "create",
            f"{sites}/{center}/site.toml",
            "--role",
            role,
            "--name",
            holder,
        ]
        environment = os.environ | {"FEDSITL_STATE_DIR": f"{states}/{center}"}
        command = [sys.executable, "-m", "fedsitl_cli", *create]
        return subprocess.check_output(command, env=environment, text=True).strip()

    (target, address), *sources = (center.split("=", 1) for center in centers)
    headers = {"Authorization": f"Bearer {token(target, 'admin', 'compose')}"}
    with httpx.Client(base_url=address, headers=headers, trust_env=False) as api:
        for name, url in sources:
            body = {"name": name, "url": url, "token": token(name, "peer", target)}
            print(name, api.post("/v1/sources", json=body).raise_for_status().json()["state"])


if __name__ == "__main__":
    main(*sys.argv[1:])
