"""From the guesses to the two files, which are written without replacing anything."""

import difflib
import os
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from tomlkit.items import Item

from fedsitl.data.codes import level_indices
from fedsitl.data.drafting import roles, standards
from fedsitl.data.drafting.curves import curve_parts
from fedsitl.data.drafting.roles import Part, patients_table
from fedsitl.data.drafting.survey import Survey, survey_file
from fedsitl.data.intake.assembly import take_in
from fedsitl.data.intake.events import EVENT
from fedsitl.data.intake.units import unit_of
from fedsitl.data.schema import validated
from fedsitl.data.site import STUDY_FILE, Site, SiteFile
from fedsitl.data.study import Curve, Study
from fedsitl.data.tables.formats import check_kind
from fedsitl.data.tables.rows import EmptyTableError
from fedsitl.data.tables.table import NotATableError, words
from fedsitl.errors import ConfigError, FedsitlError
from fedsitl.model.arrays import Floats

_ROUND_TIMES = (0.25, 0.5, 1, 2, 3, 5, 7, 10, 12, 14, 24, 30, 60, 90, 180, 365, 730, 1825)
_STILL_FOLLOWED = 0.6
_MOST_CURVES = 20
_CLOSE = 0.75  # the likeness of two spellings of a name
_SAME_THING = {"sex": "gender", "gender": "sex"}
_HEADING = "# A draft by `fedsitl init`. Look at each CHECK, then run `fedsitl check`.\n"

_TABLE = re.compile(r"[^.~].*\.(csv|tsv|xlsx?|xlsm|parquet|sas7bdat|xpt|dta|z?sav)(\.gz)?", re.I)


@dataclass(frozen=True)
class Choices:
    """What the user has said, and so is not guessed."""

    name: str
    landmark: float | None = None
    time_unit: str | None = None
    landmarks: tuple[float, ...] | None = None


class Draft:
    """With an `agreed` study, only the site file is drafted, to suit it."""

    def __init__(
        self,
        path: Path,
        candidates: Sequence[Survey],
        surveys: Sequence[Survey],
        choices: Choices,
        agreed: Study | None,
    ) -> None:
        self._path, self._choices = path, choices
        people = standards.people_of(surveys, candidates, bool(agreed and agreed.competing))
        if people is None:
            part = roles.patients_part(own := patients_table(candidates))
            scalars = roles.scalar_parts(own, list(part.keys.values()))
            people = standards.People(part, {column.name: own for column, own in scalars})
        self._patients, self._scalars = people.part, people.scalars
        self._curves: dict[str, Part] = {}
        for survey in surveys:
            known = standards.curves_of(survey)
            for name, part in list(curve_parts(survey) if known is None else known):
                if agreed or len(self._curves) < _MOST_CURVES:
                    self._curves[_free(name, self._curves)] = part
        taken = [*self._curves, *self._patients.joined]
        for part in self._scalars.values():
            taken.append(name := _free(str(part.keys["name"]), taken))
            part.keys["name"] = name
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
            _text(f"[measurements.{tomlkit.key(name).as_string()}]", part)
            for name, part in self._curves.items()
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
        domain, remarks = [0, landmark], {}
        if self._choices.landmarks:
            times = validated(
                Study, {"name": "draft", "landmarks": self._choices.landmarks}, "init"
            )
            top.keys["landmarks"] = [round(time, 6) for time in times.landmarks or ()]
            # Half of the longest history, since old values seldom add to recent ones.
            domain = [-(max(times.first_landmark, max(self._choices.landmarks) / 2) or 1), 0]
            remarks = {"domain": "how far a prediction looks back; a clinical choice"}
        elif landmark:
            top.keys["landmark"] = landmark
            top.remarks["landmark"] = (
                "curves end and survival starts here; a clinical choice. For any visit, see "
                "--landmarks"
            )
        top.keys["taus"] = {"step": 0.01, "max": highest}
        curves = [
            Part(
                {"name": name, **({"unit": part.unit} if part.unit else {}), "domain": domain},
                remarks,
            )
            for name, part in self._curves.items()
        ]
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
        # Until there is a landmark, a late entry must leave nobody out, so it is not named.
        content = {
            "name": self._choices.name,
            "patients": self._patients.keys | {"columns": {}, "categories": {}, "entry": None},
            "measurements": {name: part.keys for name, part in self._curves.items()},
        }
        intake = take_in(Site(self._path, validated(SiteFile, content, "The draft"), study))
        landmark = min(self._choices.landmarks or (), default=self._choices.landmark)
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
            name = _best_curve(curve, found) or only
            self._curves[curve.name] = found[name] if name else _unknown_curve(found)
        if study.competing and "competing_date" not in self._patients.keys:
            self._patients.remarks["file"] = (
                f"add competing_values = [...] or competing_date, to say who had {study.competing}"
            )
        names = {str(part.keys["name"]): title for title, part in self._scalars.items()}
        nearest = {scalar.name: _nearest(scalar.name, names) for scalar in study.scalars}
        self._name_columns({name: names[own] for name, own in nearest.items() if own})
        for scalar in study.scalars:
            if scalar.levels and (name := nearest[scalar.name]):
                own = self._scalars[names[name]].categories
                if (level_indices(own.values(), scalar.levels) < 0).any():
                    self._patients.keys.pop("categories")  # `check` then asks what the codes mean

    def _name_columns(self, titles: dict[str, str]) -> None:
        keys = self._patients.keys
        if differing := {name: title for name, title in titles.items() if name != title.lower()}:
            keys["columns"] = differing
            self._patients.remarks["columns"] = "the study's names, and this center's columns"
        coded = {name: self._scalars[title].categories for name, title in titles.items()}
        if any(coded.values()):
            keys["categories"] = {name: codes for name, codes in coded.items() if codes}
        used = {str(title).partition(".")[0] for title in (*keys.values(), *titles.values())}
        if joined := {name: own for name, own in self._patients.joined.items() if name in used}:
            keys["joined"] = joined


def _best_curve(curve: Curve, found: dict[str, Part]) -> str | None:
    """By its name or any other that the table has for it, and then by its unit."""
    ours, unit = " ".join(words(curve.name)), unit_of(curve.unit or "")

    def likeness(name: str) -> tuple[bool, float]:
        names = [" ".join(words(own)) for own in (name, *found[name].aliases)]
        ratios = [difflib.SequenceMatcher(None, ours, own).ratio() for own in names]
        held = any(
            f" {ours} " in f" {own} " or (len(own) > 3 and ours.startswith(own)) for own in names
        )
        has_unit = bool(unit) and unit_of(found[name].unit or "") == unit
        return held or max(ratios) >= _CLOSE, max(ratios) + has_unit / 4

    best = max(found, key=likeness, default=None)
    return best if best and likeness(best)[0] else None


def _unknown_curve(found: dict[str, Part]) -> Part:
    """A test is never guessed: `check` refuses this until someone has chosen."""
    for part in found.values():
        if part.where:
            column = next(iter(part.where))
            remark = "no test has this curve's name; give its code, which `fedsitl check` lists"
            return Part(part.keys | {"where": part.where | {column: "CHOOSE"}}, {"where": remark})
    return Part({"file": ""}, {"file": "no table was found for it"})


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
    close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=_CLOSE)
    return known.get(close[0] if close else _SAME_THING.get(name.lower(), ""))


def _text(heading: str, part: Part) -> str:
    """Each key on one line, so that its remark stands beside it."""
    document = tomlkit.document()
    for key, value in part.keys.items():
        document[key] = item = _inline(value)
        if key in part.remarks and not part.unused:
            item.comment(f"CHECK: {_line(part.remarks[key])}")
    text = f"{heading}\n{document.as_string()}".lstrip()
    return textwrap.indent(f"Left out: {_line(part.unused)}\n{text}", "# ") if part.unused else text


def _inline(value: Any) -> Item:
    if not isinstance(value, dict):
        return tomlkit.item(value)
    table = tomlkit.inline_table()
    table.update({key: _inline(own) for key, own in value.items()})
    return table


def _line(remark: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in remark)


def write_drafts(
    site: Path, patients: Path | None, measurements: Sequence[Path], choices: Choices
) -> tuple[list[Path], list[str]]:
    """Returns the files that were written, and why any beside them were passed over.

    A study file that is there already is followed.
    """
    folder, study = site.parent, site.with_name(STUDY_FILE)
    if site.exists():
        raise ConfigError(f"{site} exists already, and is never replaced. Move it aside first.")
    given = [*filter(None, [patients]), *measurements]
    beside = sorted(folder.iterdir()) if not (patients and measurements) and folder.is_dir() else []
    folder.mkdir(parents=True, exist_ok=True)
    files = {Path(os.path.relpath(path, folder)).as_posix(): path for path in given + beside}
    surveys: list[Survey] = []
    passed = []
    for file, path in files.items():
        is_given = any(path.resolve() == own.resolve() for own in given)
        try:
            if is_given or _TABLE.fullmatch(path.name):
                surveys += survey_file(path, file)
            elif path.is_file() and not path.name.startswith("."):
                check_kind(path, file)
        except (NotATableError, EmptyTableError) as error:
            if is_given:
                raise
            passed.append(error.public)
    agreed = Study.load(study) if study.exists() else None
    try:
        if not surveys:
            raise ConfigError(f"{folder} holds no table. Put them there, or give --patients.")
        own = [s for s in surveys if not patients or files[s.file].samefile(patients)]
        draft = Draft(site, own, surveys, choices, agreed)
    except FedsitlError as error:
        raise ConfigError("\n".join([*passed, str(error)])) from None
    texts = {site: draft.site_text()} | ({} if agreed else {study: draft.study_text()})
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")
    return list(texts), passed
