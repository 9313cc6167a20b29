"""Tables whose columns a standard has named: the OMOP Common Data Model, and CDISC's ADaM."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fedsitl.data.codes import spelling
from fedsitl.data.drafting import roles
from fedsitl.data.drafting.curves import sections_by_test
from fedsitl.data.drafting.roles import Section, located, term_name
from fedsitl.data.drafting.survey import Survey, unit_in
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
# A PARAM ends in its unit, if it has one: "Time to 12-week progression (days)".
_PARAM_UNIT = re.compile(r"(?i)(?:[(\[,]|\bin )\s*(hour|day|week|month|year)s?\s*(?:[)\]]|$)")
_GENDERS = {"8507": "male", "8532": "female"}
# What is known at the start. A standard's other columns describe the record or the outcome.
_BASELINE = r"^(age|sex|race|ethnic|trt(01)?p|(bmi|height|weight)bl)$"


@dataclass
class People:
    """[patients], and the possible scalars by the title that the site file would give."""

    section: Section
    scalars: dict[str, Section]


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


def curves_of(survey: Survey) -> list[tuple[str, Section]] | None:
    """None for a table that follows no standard."""
    if survey.find("measurement_concept_id"):
        return list(_measurement(survey))
    if survey.find("usubjid") and (found := list(_findings(survey))):
        return found
    titles = list(map(plain, survey.table.titles))
    is_omop = any(title.endswith(("_concept_id", "cohort_start_date")) for title in titles)
    return [] if is_omop or {"studyid", "usubjid"} <= set(titles) else None


def _adtte(survey: Survey, surveys: Sequence[Survey]) -> People:
    section, flag = located(survey), _name(survey, "cnsr")
    rows = np.ones(len(survey.id), bool)
    if (parameter := survey.find("paramcd", "param")) and len(codes := survey.codes(parameter)) > 1:
        remark = f"the study's event, one of: {', '.join(codes)}"
        section.put("where", {parameter.name: codes[0]}, remark)
        rows = parameter.each(codes[0].__eq__)
    stated, title = (
        c.text_at(int(rows.argmax())) if c else "" for c in map(survey.find, ("avalu", "param"))
    )
    unit = unit_in(stated) or unit_in("".join(_PARAM_UNIT.findall(title))) or "days"
    section.keys["time"] = _name(survey, "aval")
    section.put("time_unit", unit, "that of AVAL")
    reasons = set(map(spelling, survey.codes(survey.table.column(flag)))) - {"0"}
    censored = sorted(int(code) for code in reasons if code.isdecimal())
    section.keys |= {"event": flag, "event_values": [0], "censored_values": censored or [1]}
    if (start := survey.find("startdt")) and survey.kinds[start] == "date":
        section.keys["start"] = start.name
    people = People(section, _baseline(survey, ""))
    for other in surveys:
        if other.find("usubjid") and not other.repeats and not other.find("aval"):
            taken = [scalar.keys["name"] for scalar in people.scalars.values()]
            found = _baseline(other, "adsl.")
            if new := {title: s for title, s in found.items() if s.keys["name"] not in taken}:
                people.scalars |= new
                _join(section, "adsl", other)
                break
    return people


def _findings(survey: Survey) -> Iterator[tuple[str, Section]]:
    """ADaM's basic data structure, as in ADLB, or SDTM's LB and VS."""
    value = survey.find("aval", "lbstresn", "vsstresn")
    time = survey.find("ady", "lbdy", "vsdy", "adt", "adtm", "lbdtc", "vsdtc")
    if value and time and not survey.find("cnsr"):
        keys: dict[str, object] = {"time": time.name, "value": value.name}
        if survey.kinds[time] == "number":
            keys["time_unit"] = "days"
        test = survey.find("paramcd", "param", "lbtestcd", "vstestcd")
        keys["ignore_unknown_patients"] = True
        for name, section in sections_by_test(survey, test, keys):
            # Such as values that were carried forward.
            if derived := survey.find("dtype", "lbdrvfl", "vsdrvfl"):
                section.keys["where"] = section.where | {derived.name: ""}
            yield name or "lab", section


def _cohort(survey: Survey, kind: str, surveys: Sequence[Survey], competing: bool) -> People:
    section = located(survey)
    start = _name(survey, f"{kind}_start_date")
    section.put("start", start, "the date of time zero")
    section.keys["time"] = _name(survey, f"{kind}_end_date")
    section.put("first", start, "of a person's several records, the earliest is taken")
    ends = []  # the columns that date an outcome
    if (number := survey.find("cohort_definition_id")) and len(survey.codes(number)) > 1:
        texts, codes = number.distinct
        persons = np.bincount(np.unique([codes, survey.id.distinct[1]], axis=1)[0])
        largest, second = (texts[code] for code in np.argsort(-persons, kind="stable")[:2])
        remark = f"the study's patients, one of the cohorts {', '.join(texts)}"
        section.put("where", {number.name: largest}, remark)
        ends.append(("outcome", survey, start, {number.name: second}))
    for other in surveys:
        if death := other.find("death_date", "death_datetime"):
            ends.append(("death", other, death.name, {}))
    if event := roles.status_column(survey):
        roles.add_status(section, survey, event)
        ends = [end for end in ends if end[0] == "death"]
    elif not ends:
        raise DataError(
            f"{survey.file} does not say who had the event. Add a column for it, OMOP's table "
            "death, or the rows of an outcome cohort."
        )
    keys = [key for key, due in (("event_date", not event), ("competing_date", competing)) if due]
    for key, (name, table, title, where) in zip(keys, ends, strict=False):
        section.keys[key] = title if table is survey and not where else f"{name}.{title}"
        section.put("late_events", "censor", "an event after the end of follow-up does not count")
        if section.keys[key] != title:
            _join(section, name, table, **({"where": where, "first": title} if where else {}))
    ids = [column.name for column in survey.kinds if plain(column.name).endswith("_id")]
    people = People(section, roles.scalar_sections(survey, [*section.keys.values(), *ids]))
    for other in surveys:
        if other is not survey and (gender := other.find("gender_concept_id")):
            sex = Section({"name": "sex", "levels": sorted(_GENDERS.values())})
            if not set(map(spelling, gender.distinct[0])) <= _GENDERS.keys():
                sex.unused = "some patients have none, or another"
            sex.categories = _GENDERS
            people.scalars[f"person.{gender.name}"] = sex
            _join(section, "person", other)
    return people


def _measurement(survey: Survey) -> Iterator[tuple[str, Section]]:
    time = survey.find("measurement_date", "measurement_datetime")
    if time and (value := survey.find("value_as_number")):
        keys = {"time": time.name, "value": value.name, "ignore_unknown_patients": True}
        for name, section in sections_by_test(survey, survey.find("measurement_concept_id"), keys):
            codes = map(spelling, section.where.values())
            known = [_CONCEPTS[code] for code in codes if code in _CONCEPTS]
            section.aliases += known
            yield term_name(known[0]) if known else name, section


def _baseline(survey: Survey, prefix: str) -> dict[str, Section]:
    sections = roles.scalar_sections(survey, ()).items()
    return {prefix + title: s for title, s in sections if re.search(_BASELINE, plain(title))}


def _join(section: Section, name: str, survey: Survey, **keys: object) -> None:
    section.joined[name] = located(survey).keys | keys


def _name(survey: Survey, title: str) -> str:
    column = survey.find(title)
    assert column is not None
    return column.name
