"""Deal the renal patients out at random to three artificial centers, each with its own folder.

Usage: split.py DATA OUT, where DATA holds patients.csv and gfr.csv.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
SHARES = {"target": 0.25, "source-a": 0.375, "source-b": 0.375}


def split(data: Path, out: Path, seed: int = 0) -> None:
    tables = {file: pd.read_csv(data / file, dtype=str) for file in ("patients.csv", "gfr.csv")}
    ids = np.random.default_rng(seed).permutation(tables["patients.csv"]["id"].to_numpy())
    ends = (np.cumsum(list(SHARES.values())) * len(ids)).round().astype(int)
    for name, members in zip(SHARES, np.split(ids, ends[:-1]), strict=True):
        folder = out / name
        folder.mkdir(parents=True)
        for file, table in tables.items():
            table[table["id"].isin(members)].to_csv(folder / file, index=False)
        shutil.copyfile(HERE / "study.toml", folder / "study.toml")
        site = (HERE / "site.toml").read_text().replace('"renal"', f'"{name}"')
        (folder / "site.toml").write_text(site)
        print(f"{folder / 'site.toml'}: {len(members)} patients, an artificial center")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    split(Path(sys.argv[1]), Path(sys.argv[2]))
