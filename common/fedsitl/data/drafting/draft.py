"""From the guesses to the two files, which are written without replacing anything."""

import difflib
import json
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedsitl.data.drafting import roles
from fedsitl.data.drafting.roles import Part, patients_table
from fedsitl.data.drafting.survey import Survey, survey_file
from fedsitl.data.intake.assembly import take_in
from fedsitl.data.intake.events import EVENT
from fedsitl.data.schema import validated
from fedsitl.data.site import STUDY_FILE, Site, SiteFile
from fedsitl.data.study import Study
from fedsitl.errors import ConfigError
from fedsitl.model.arrays import Floats

_ROUND_TIMES = (0.25, 0.5, 1, 2, 3, 5, 7, 10, 12, 14, 24, 30, 60, 90, 180, 365, 730, 1825)
_STILL_FOLLOWED = 0.6
_SAME_THING = {"sex": "gender", "gender": "sex"}
_HEADING = "# A draft by `fedsitl init`. Look at each CHECK, then run `fedsitl check`.\n"

_TABLE = re.compile(r"[^.~].*\.(csv|tsv|xlsx?|xlsm|parquet|sas7bdat|xpt|dta|z?sav)(\.gz)?", re.I)


@dataclass(frozen=True)
class Choices:
    """What the user has said, and so is not guessed."""

    name: str
    landmark: float | None = None
    time_unit: str | None = None


class Draft:
    """With an `agreed` study, only the site file is drafted, to suit it."""

    def __init__(
        self,
        path: Path,
        patients: Survey,
        surveys: Sequence[Survey],
        choices: Choices,
        agreed: Study | None,
    ) -> None:
        self._path, self._choices = path, choices
        self._patients = roles.patients_part(patients)
        self._curves: dict[str, Part] = {}
        for survey in surveys:
            for name, part in roles.curve_parts(survey):
                self._curves[_free(name, self._curves)] = part
        self._scalars: dict[str, Part] = {}
        for column, part in roles.scalar_parts(patients, list(self._patients.keys.values())):
            taken = [*self._curves, *(str(own.keys["name"]) for own in self._scalars.values())]
            part.keys["name"] = _free(str(part.keys["name"]), taken)
            self._scalars[column.name] = part
        if agreed:
            self._follow(agreed)
        else:
            self._name_columns(
                {str(p.keys["name"]): title for title, p in self._scalars.items() if not p.unused}
            )

    def site_text(self) -> str:
        top = Part({"name": self._choices.name, "study": STUDY_FILE})
        top.remarks["name"] = "this center's name, as the other centers will see it"
        tables = [
            _text(f"[measurements.{_key(name)}]", part) for name, part in self._curves.items()
        ]
        return "\n".join([_HEADING, _text("", top), _text("[patients]", self._patients), *tables])

    def study_text(self) -> str:
        unit = self._time_unit()
        top = Part({"name": "my-study"} | ({"time_unit": unit} if unit else {}))
        top.remarks["name"] = "every center must use this same file"
        if not (unit and self._choices.time_unit):
            top.remarks["time_unit" if unit else "name"] = (
                "also that of any table that names none" if unit else 'add time_unit = "years", say'
            )
        landmark, highest = self._reach(unit)
        if landmark:
            top.keys["landmark"] = landmark
            top.remarks["landmark"] = "curves end and survival starts here; a clinical choice"
        top.keys["taus"] = {"step": 0.01, "max": highest}
        curves = [Part({"name": name, "domain": [0, landmark]}) for name in self._curves]
        for part in self._scalars.values():
            part.remarks["name"] = "keep it only if every center has it, known by the landmark"
        predictors = [
            *(_text("[[curves]]", part) for part in curves),
            *(_text("[[scalars]]", part) for part in self._scalars.values()),
        ]
        return "\n".join([_HEADING, _text("", top), *predictors])

    def _time_unit(self) -> str | None:
        named = (part.keys.get("time_unit") for part in (self._patients, *self._curves.values()))
        by_dates = "years" if "start" in self._patients.keys else None
        return self._choices.time_unit or next(map(str, filter(None, named)), by_dates)

    def _reach(self, unit: str | None) -> tuple[float | None, float]:
        """A round landmark that most patients and events follow, and a highest level."""
        curves = [{"name": name, "domain": (0, 1e9)} for name in self._curves]
        study = validated(
            Study, {"name": "draft", "time_unit": unit, "curves": curves}, "The draft"
        )
        content = {
            "name": self._choices.name,
            "patients": self._patients.keys | {"columns": {}},
            "measurements": {name: part.keys for name, part in self._curves.items()},
        }
        intake = take_in(Site(self._path, validated(SiteFile, content, "The draft"), study))
        landmark = self._choices.landmark
        if landmark is None and self._curves:
            limits = []
            if people := intake.people:
                groups = (people.time, people.time[people.status == EVENT])
                limits += [_quantile(times, 1 - _STILL_FOLLOWED) for times in groups]
            visits = intake.records.visits.values() if intake.records else ()
            limits += [_quantile(own.time, 1.0) for own in visits]
            limit = min(filter(np.isfinite, limits), default=1.0)
            landmark = max((time for time in _ROUND_TIMES if time <= limit), default=limit)
        cohort = intake.cohort()
        later = cohort.take(cohort.time > (landmark or 0)) if cohort else None
        return landmark, float(
            np.clip(later.failed_share // 0.05 * 5, 10, 80) / 100
        ) if later else 0.5

    def _follow(self, study: Study) -> None:
        found, self._curves = self._curves, {}
        for curve in study.curves:
            only = next(iter(found)) if len(found) == len(study.curves) == 1 else None
            if name := _nearest(curve.name, found) or only:
                self._curves[curve.name] = found[name]
            else:
                self._curves[curve.name] = Part({"file": ""}, {"file": "no table was found for it"})
        if study.competing:
            self._patients.remarks["file"] = (
                f"add competing_values = [...] or competing_date, to say who had {study.competing}"
            )
        nearest = {scalar.name: _nearest(scalar.name, self._scalars) for scalar in study.scalars}
        self._name_columns({name: title for name, title in nearest.items() if title})

    def _name_columns(self, titles: dict[str, str]) -> None:
        if differing := {name: title for name, title in titles.items() if name != title.lower()}:
            self._patients.keys["columns"] = differing
            self._patients.remarks["columns"] = "the study's names, and this center's columns"


def _quantile(values: Floats, share: float) -> float:
    known = values[values > 0]
    return float(np.quantile(known, share)) if len(known) else np.inf


def _free(name: str, taken: Iterable[str]) -> str:
    used = {*taken, "patients", "intercept"}
    return next(
        n for n in (name, *(f"{name}_{k}" for k in range(2, len(used) + 2))) if n not in used
    )


def _nearest(name: str, titles: Iterable[str]) -> str | None:
    known = {roles.term_name(title): title for title in titles}
    close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.75)
    return known.get(close[0] if close else _SAME_THING.get(name.lower(), ""))


def _text(heading: str, part: Part) -> str:
    lines = [heading] * bool(heading)
    for key, value in part.keys.items():
        remark = part.remarks.get(key) if not part.unused else None
        lines.append(f"{key} = {_value(value)}" + (f"  # CHECK: {_line(remark)}" if remark else ""))
    if part.unused:
        lines = [f"# {line}" for line in (f"Left out: {_line(part.unused)}", *lines)]
    return "\n".join(lines) + "\n"


def _line(remark: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in remark)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: object) -> str:
    """TOML on one line. Its strings, numbers and lists are written as JSON's are."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(own)}' for key, own in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)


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
