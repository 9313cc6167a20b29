"""Finding the tables beside a site file, and writing the drafts without replacing anything."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from fedsitl.data.drafting.draft import Choices, Draft
from fedsitl.data.drafting.roles import patients_table
from fedsitl.data.drafting.survey import Survey, survey_file
from fedsitl.data.site import STUDY_FILE
from fedsitl.data.study import Study
from fedsitl.errors import ConfigError

_TABLE = re.compile(r"[^.~].*\.(csv|tsv|xlsx?|xlsm|parquet|sas7bdat|xpt|dta|z?sav)(\.gz)?", re.I)


def write_drafts(
    site: Path, patients: Path | None, measurements: Sequence[Path], choices: Choices
) -> list[Path]:
    """Returns the files that were written. A study file that is there already is followed."""
    folder, study = site.parent, site.with_name(STUDY_FILE)
    if site.exists():
        raise ConfigError(f"{site} exists already, and is never replaced. Move it aside first.")
    paths = [*filter(None, [patients]), *measurements]
    if not (patients and measurements) and folder.is_dir():
        paths += sorted(path for path in folder.iterdir() if _TABLE.fullmatch(path.name))
    folder.mkdir(parents=True, exist_ok=True)
    files = {Path(os.path.relpath(path, folder)).as_posix(): path for path in paths}
    surveys: list[Survey] = [s for file, path in files.items() for s in survey_file(path, file)]
    if not surveys:
        raise ConfigError(f"{folder} holds no table. Put them there, or give --patients.")
    own = patients_table([s for s in surveys if not patients or files[s.file].samefile(patients)])
    agreed = Study.load(study) if study.exists() else None
    draft = Draft(site, own, surveys, choices, agreed)
    texts = {site: draft.site_text()} | ({} if agreed else {study: draft.study_text()})
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")
    return list(texts)
