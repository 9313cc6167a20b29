"""Tables whose columns a standard has named: the OMOP Common Data Model, and CDISC's ADaM."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedsitl.data.codes import spelling
from fedsitl.data.drafting import roles
from fedsitl.data.drafting.curves import parts_by_test
from fedsitl.data.drafting.roles import Part, located, term_name
from fedsitl.data.drafting.survey import Survey, titled, unit_in
from fedsitl.data.tables.table import plain
from fedsitl.errors import DataError

# Common tests, for exports that come without the vocabulary.
_CONCEPTS = {
    "3016723": "creatinine",
    "3020564": "creatinine",
    "3049187": "egfr",
    "3013682": "urea nitrogen",
    "3024561": "albumin",
    "3024128": "bilirubin",
    "3000963": "hemoglobin",
    "3004501": "glucose",
    "3019550": "sodium",
    "3023103": "potassium",
    "3025315": "weight",
}
_ENDS = {"start": "start", "time": "end"}
# A PARAM ends in its unit, if it has one: "Time to 12-week progression (days)".
_PARAM_UNIT = re.compile(r"(?i)(?:[(\[,]|\bin )\s*(hour|day|week|month|year)s?\s*(?:[)\]]|$)")
_GENDERS = {"8507": "male", "8532": "female"}
# What is known at the start. A standard's other columns describe the record or the outcome.
_BASELINE = r"^(age|sex|race|ethnic|trt(01)?p|(bmi|height|weight)bl)$"


@dataclass
class People:
    """[patients], and the possible scalars by the title that the site file would give."""

    part: Part
    scalars: dict[str, Part] = field(default_factory=dict)


def people_of(surveys: Sequence[Survey], first: Sequence[Survey], competing: bool) -> People | None:
    """None unless one of `first`, the candidates for the patients' table, follows a standard."""
    for survey in first:
        if survey.find("usubjid") and survey.find("cnsr") and survey.find("aval"):
            return _adtte(survey, surveys)
    for kind in ("cohort", "observation_period"):
        for survey in first:
            if survey.find(f"{kind}_start_date") and survey.find(f"{kind}_end_date"):
                return _cohort(survey, kind, surveys, competing)
    return None


def curves_of(survey: Survey) -> list[tuple[str, Part]] | None:
    """None for a table that follows no standard."""
    if survey.find("measurement_concept_id"):
        return list(_measurement(survey))
    if survey.find("usubjid") and (found := list(_findings(survey))):
        return found
    titles = list(map(plain, survey.table.titles))
    is_omop = any(title.endswith(("_concept_id", "cohort_start_date")) for title in titles)
    return [] if is_omop or {"studyid", "usubjid"} <= set(titles) else None


def _adtte(survey: Survey, surveys: Sequence[Survey]) -> People:
    part, flag = located(survey), _name(survey, "cnsr")
    rows = np.ones(len(survey.id), bool)
    if (parameter := survey.find("paramcd", "param")) and len(codes := survey.codes(parameter)) > 1:
        part.keys["where"] = {parameter.name: codes[0]}
        part.remarks["where"] = f"the study's event, one of: {', '.join(codes)}"
        rows = parameter.each(codes[0].__eq__)
    stated, title = (
        c.text_at(int(rows.argmax())) if c else "" for c in map(survey.find, ("avalu", "param"))
    )
    unit = unit_in(stated) or unit_in("".join(_PARAM_UNIT.findall(title))) or "days"
    part.keys |= {"time": _name(survey, "aval"), "time_unit": unit}
    part.remarks["time_unit"] = "that of AVAL"
    reasons = set(map(spelling, survey.codes(survey.table.column(flag)))) - {"0"}
    censored = sorted(int(code) for code in reasons if code.isdecimal())
    part.keys |= {"event": flag, "event_values": [0], "censored_values": censored or [1]}
    if (start := survey.find("startdt")) and survey.kinds[start] == "date":
        part.keys["start"] = start.name
    people = People(part, _scalars(survey, _BASELINE, ""))
    for other in surveys:
        if other.find("usubjid") and not other.repeats and not other.find("aval"):
            taken = [own.keys["name"] for own in people.scalars.values()]
            found = _scalars(other, _BASELINE, "adsl.")
            if new := {title: own for title, own in found.items() if own.keys["name"] not in taken}:
                people.scalars |= new
                _join(part, "adsl", other)
                break
    return people


def _findings(survey: Survey) -> Iterator[tuple[str, Part]]:
    """ADaM's basic data structure, as in ADLB, or SDTM's LB and VS."""
    value = survey.find("aval", "lbstresn", "vsstresn")
    time = survey.find("ady", "lbdy", "vsdy", "adt", "adtm", "lbdtc", "vsdtc")
    if value and time and not survey.find("cnsr"):
        keys: dict[str, object] = {"time": time.name, "value": value.name}
        keys |= {"time_unit": "days"} if survey.kinds[time] == "number" else {}
        test = survey.find("paramcd", "param", "lbtestcd", "vstestcd")
        for name, part in parts_by_test(survey, test, keys | {"ignore_unknown_patients": True}):
            # Such as values that were carried forward.
            if derived := survey.find("dtype", "lbdrvfl", "vsdrvfl"):
                part.keys["where"] = part.where | {derived.name: ""}
            yield name or "lab", part


def _cohort(survey: Survey, kind: str, surveys: Sequence[Survey], competing: bool) -> People:
    part = located(survey)
    part.keys |= {key: _name(survey, f"{kind}_{end}_date") for key, end in _ENDS.items()}
    part.remarks["start"] = "the date of time zero"
    part.keys["first"] = part.keys["start"]
    part.remarks["first"] = "of a person's several records, the earliest is taken"
    ends = []  # the columns that date an outcome
    if (number := survey.find("cohort_definition_id")) and len(survey.codes(number)) > 1:
        texts, codes = number.distinct
        persons = np.bincount(np.unique([codes, survey.id.distinct[1]], axis=1)[0])
        largest, second = (texts[code] for code in np.argsort(-persons, kind="stable")[:2])
        part.keys["where"] = {number.name: largest}
        part.remarks["where"] = f"the study's patients, one of the cohorts {', '.join(texts)}"
        ends.append(("outcome", survey, str(part.keys["start"]), {number.name: second}))
    for other in surveys:
        if death := other.find("death_date", "death_datetime"):
            ends.append(("death", other, death.name, {}))
    if event := roles.status_column(survey):
        roles.add_status(part, survey, event)
        ends = [end for end in ends if end[0] == "death"]
    elif not ends:
        raise DataError(
            f"{survey.file} does not say who had the event. Add a column for it, OMOP's table "
            "death, or the rows of an outcome cohort."
        )
    keys = [key for key, due in (("event_date", not event), ("competing_date", competing)) if due]
    for key, (name, table, title, where) in zip(keys, ends, strict=False):
        part.keys[key] = title if table is survey and not where else f"{name}.{title}"
        part.keys["late_events"] = "censor"
        part.remarks["late_events"] = "an event after the end of follow-up does not count"
        if part.keys[key] != title:
            _join(part, name, table, **({"where": where, "first": title} if where else {}))
    taken = [*part.keys.values(), *(c.name for c in survey.kinds if plain(c.name).endswith("_id"))]
    people = People(part, {c.name: own for c, own in roles.scalar_parts(survey, taken)})
    for other in surveys:
        if other is not survey and (gender := other.find("gender_concept_id")):
            sex = Part({"name": "sex", "levels": sorted(_GENDERS.values())})
            if not set(map(spelling, gender.distinct[0])) <= _GENDERS.keys():
                sex.unused = "some patients have none, or another"
            sex.categories = _GENDERS
            people.scalars[f"person.{gender.name}"] = sex
            _join(part, "person", other)
    return people


def _measurement(survey: Survey) -> Iterator[tuple[str, Part]]:
    time, value = (
        survey.find("measurement_date", "measurement_datetime"),
        survey.find("value_as_number"),
    )
    if time and value:
        keys = {"time": time.name, "value": value.name, "ignore_unknown_patients": True}
        for name, part in parts_by_test(survey, survey.find("measurement_concept_id"), keys):
            known = [
                _CONCEPTS[c] for code in part.where.values() if (c := spelling(code)) in _CONCEPTS
            ]
            part.aliases += known
            yield term_name(known[0]) if known else name, part


def _scalars(survey: Survey, pattern: str, prefix: str) -> dict[str, Part]:
    parts = roles.scalar_parts(survey, ())
    return {f"{prefix}{column.name}": part for column, part in parts if titled([column], pattern)}


def _join(part: Part, name: str, survey: Survey, **keys: object) -> None:
    part.joined[name] = located(survey).keys | keys


def _name(survey: Survey, title: str) -> str:
    column = survey.find(title)
    assert column is not None
    return column.name
