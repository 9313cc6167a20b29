"""How quickly a target answers 50 clients, at rest and while it fits.

Usage: python -m benchmarks.reads
"""

import asyncio
import re
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

import httpx
import numpy as np

from benchmarks.report import duration, hardware, row
from fedsitl import fit_source
from fedsitl.simulation import simulate
from fedsitl_cli.demo.processes import NodeProcess

CLIENTS, SECONDS = 50, 10
PATHS = (
    "/v1/results/latest",
    "/v1/results/latest/coefficients?term=gfr&tau=0.3",
    "/v1/results",
    "/v1/sources",
    "/v1/fits/1",
)


async def client(port: int, token: str, number: int, pause: float) -> list[float]:
    """Bare sockets, as an HTTP library would take more of the machine than the node does."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port, limit=2**22)
    rng, end, seconds = np.random.default_rng(number), time.perf_counter() + SECONDS, []
    for path in islice(cycle(PATHS), number, None):
        await asyncio.sleep(rng.uniform(0, 2 * pause))
        if (start := time.perf_counter()) > end:
            break
        writer.write(
            f"GET {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\n\r\n".encode()
        )
        head = await reader.readuntil(b"\r\n\r\n")
        if not head.startswith(b"HTTP/1.1 200"):
            raise SystemExit(f"{path} answered {head[:12]!r}")
        await reader.readexactly(int(re.findall(rb"content-length: (\d+)", head)[0]))
        seconds.append(time.perf_counter() - start)
    writer.close()
    return seconds


async def crowd(port: int, tokens: list[str], pause: float) -> np.ndarray:
    clients = (client(port, token, number, pause) for number, token in enumerate(tokens))
    return np.concatenate(await asyncio.gather(*clients))


def main() -> None:
    print(hardware(), end="\n\n")
    network = simulate("kidney")
    with tempfile.TemporaryDirectory() as scratch:
        network.write(Path(scratch))
        with (
            NodeProcess("target", Path(scratch) / "target" / "site.toml") as node,
            node.client(node.token("admin", "benchmark")) as api,
        ):

            def idle() -> bool:
                return all(fit["finished_at"] for fit in api.get("/v1/fits").json()["items"])

            for center in network.sources:
                release = fit_source(center.cohort, center.name).to_json()
                api.put(f"/v1/sources/{center.name}/release", content=release).raise_for_status()
            api.post("/v1/fits")
            tokens = [node.token("analyst", f"client-{number}") for number in range(CLIENTS)]
            row("node", "each client", "requests a second", "median", "p99", header=True)
            for pause, pace in ((0.5, "every 0.5 s"), (0, "without pause")):
                for fits, doing in ((0, "at rest"), (8, "fitting")):
                    node.wait_for(idle)
                    for _ in range(fits):
                        api.post("/v1/fits", json={"resamples": 10_000}).raise_for_status()
                    seconds = asyncio.run(crowd(httpx.URL(node.url).port or 80, tokens, pause))
                    if fits and idle():
                        raise SystemExit("The fits ended before the reads did. Ask for more.")
                    figures = map(duration, np.quantile(seconds, [0.5, 0.99]))
                    row(doing, pace, round(len(seconds) / SECONDS), *figures)


if __name__ == "__main__":
    main()
