"""The clinic's tables as hospitals export them. Each form writes its files and gives its keys."""

import gzip
from functools import partial

import pandas as pd
import pyreadstat
import xlwt

from tests.data.clinic import DAYS, GFR, PATIENTS, VALUES, dated, write_csv

FORMS = {}
BY_DATES = {"start": "transplant", "time_unit": None}


def form(write):
    FORMS[write.__name__] = write
    return write


def as_text(change, folder, **options):
    write_csv(folder, **options)
    for path in folder.glob("*.csv"):
        path.write_bytes(change(path.read_text(encoding="utf-8")))


for name, change in {
    "clean": str.encode,
    "utf8_with_mark": lambda text: text.encode("utf-8-sig"),
    "utf16_with_tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf16_without_mark": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old_mac_line_ends": lambda text: text.replace("\n", "\r").encode(),
    "accents_apart": lambda text: text.replace("é", "e\u0301").encode(),
    "capitals_and_spaces": lambda text: text.upper().replace(",", " ,\u00a0").encode(),
    "titles_above": lambda text: f'Renal unit, "export" of 2024\n\nid: all\n{text}'.encode(),
    "separator_line": lambda text: f"sep=;\n{text.replace(',', ';')}".encode(),
    "empty_rows_and_columns": lambda text: ("\n,,\n," + text.replace("\n", ",,\n \n,")).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}.items():
    FORMS[name] = partial(as_text, change)


@form
def decimal_commas(folder):
    write_csv(folder, sep=";", decimal=",")


@form
def quoted_decimal_commas(folder):
    write_csv(folder, decimal=",")


@form
def thousands_marks(folder):
    write_csv(folder, PATIENTS.assign(time=PATIENTS["time"].map("{:,}".format)))
    return {"decimal": "."}, {}


@form
def declared_code_page(folder):
    write_csv(folder, encoding="cp850")
    return {"encoding": "cp850"}, {}


def typed(write, folder, patients=PATIENTS, gfr=GFR):
    """The files keep the name .csv: it is their content that counts."""
    for name, table in (("patients", patients), ("gfr", gfr)):
        write(table, folder / f"{name}.csv")


def write_xlsx(table, path):
    with path.open("wb") as stream:
        table.to_excel(stream, index=False, startrow=2, startcol=1, engine="openpyxl")


def write_xls(table, path):
    book = xlwt.Workbook()
    sheet, style = book.add_sheet("data"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for row, cells in enumerate([list(table), *table.astype(object).to_numpy().tolist()]):
        for place, cell in enumerate(cells):
            sheet.write(row, place, cell, *[style] * isinstance(cell, pd.Timestamp))
    book.save(path)


def typed_with_dates(write, folder):
    typed(write, folder, *dated())
    return BY_DATES, {"time_unit": None}


for name, write in {
    "xlsx": write_xlsx,
    "xls": write_xls,
    "parquet": lambda table, path: table.set_index("id").to_parquet(path),
    "sas7bdat": pyreadstat.write_sas7bdat,
    "xpt": pyreadstat.write_xport,
    "stata": pyreadstat.write_dta,
    "spss": partial(pyreadstat.write_sav, compress=True),
}.items():
    FORMS[name] = partial(typed, write)
    FORMS[f"{name}_with_dates"] = partial(typed_with_dates, write)


@form
def stata_with_labels_and_single_precision(folder):
    patients = PATIENTS.astype({"donor": "category", "age": "float32"})
    labels = {"event": {0: "functioning", 1: "failed"}}
    patients.to_stata(folder / "patients.csv", write_index=False, value_labels=labels, version=118)
    GFR.astype({"value": "float32"}).to_stata(folder / "gfr.csv", write_index=False)


@form
def spss_where_1_is_yes_and_2_is_no(folder):
    write_csv(folder)
    coded = PATIENTS.assign(event=2 - PATIENTS["event"], donor=(PATIENTS["donor"] == "vivant") * 5)
    labels = {"event": {1: "Yes", 2: "No"}, "donor": {0: "Décédé", 5: "Vivant"}}
    pyreadstat.write_sav(coded, folder / "patients.csv", variable_value_labels=labels)


@form
def two_sheets_of_one_workbook(folder):
    with pd.ExcelWriter(folder / "export.xlsx") as book:
        pd.DataFrame({"About": ["An export"]}).to_excel(book, sheet_name="Read me", index=False)
        GFR.to_excel(book, sheet_name="Lab", index=False)
        PATIENTS.to_excel(book, sheet_name="People", index=False)
    return {"file": "export.xlsx"}, {"file": "export.xlsx"}


@form
def one_table_of_all_tests(folder):
    others = GFR.assign(test="Protein", value="trace")
    write_csv(
        folder, gfr=pd.concat([others, GFR.assign(test="eGFR ")]).sample(frac=1, random_state=0)
    )
    return {}, {"where": {"test": "egfr"}}


def wide(titles):
    return pd.DataFrame(VALUES, columns=titles).assign(id=PATIENTS["id"])


@form
def a_column_a_visit(folder):
    write_csv(folder, gfr=wide([f"GFR_d{day}" for day in DAYS]))
    return {}, {"visits": "gfr_d{time}"}


@form
def bare_times_as_titles_among_the_patients(folder):
    write_csv(folder, PATIENTS.merge(wide(DAYS)))
    return {}, {"file": "patients.csv", "visits": "{time}"}


@form
def visit_columns_among_the_patients(folder):
    write_csv(folder, PATIENTS.merge(wide(list("abcde"))))
    return {}, {"file": "patients.csv", "visits": dict(zip("abcde", DAYS.tolist(), strict=True))}


@form
def visit_columns_with_their_own_dates(folder):
    patients, gfr = dated()
    dates = pd.DataFrame(gfr["time"].to_numpy().reshape(VALUES.shape), columns=list("vwxyz"))
    write_csv(folder, patients, wide(list("abcde")).join(dates))
    return BY_DATES, {"visits": dict(zip("abcde", "vwxyz", strict=True)), "time_unit": None}


@form
def one_table_that_repeats_each_patient(folder):
    table = PATIENTS.merge(GFR.rename(columns={"time": "day"}))
    write_csv(folder, table.assign(age=table["age"].mask(table["day"] > 0)))
    return {}, {"file": "patients.csv", "time": "day"}


@form
def zeros_lost_in_one_table(folder):
    write_csv(
        folder, PATIENTS.assign(id=PATIENTS["id"].map("{:03}".format)), GFR.astype({"id": float})
    )


def spelt(pattern, keys, folder):
    write_csv(folder, *dated(), date_format=pattern)
    return BY_DATES | keys, {"time_unit": None} | keys


for pattern in (
    *("%Y-%m-%d", "%Y-%m-%dT00:00:00+02:00", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y 12:00 AM"),
    *("%d%b%Y:00:00:00", "%d-%b-%y", "%B %d, %Y"),
    *("%d-%b-%y 12.00.00.000000 AM", "%Y%m%d000000+0100"),
):
    FORMS[f"dates_as_{pattern}"] = partial(spelt, pattern, {})
FORMS["dates_in_a_named_order"] = partial(spelt, "%d/%m/%y", {"date_format": "dmy"})
FORMS["dates_by_a_pattern"] = partial(spelt, "%j of %Y", {"date_format": "%j of %Y"})


@form
def excel_serials(folder):
    def serials(table):
        dates = table.select_dtypes("datetime")
        return table.assign(
            **{n: (c - pd.Timestamp("1899-12-30")).dt.days for n, c in dates.items()}
        )

    write_csv(folder, *map(serials, dated()))
    return BY_DATES, {"time_unit": None}


@form
def a_date_of_failure_and_one_of_last_contact(folder):
    patients, gfr = dated()
    failed = patients.pop("event") == 1
    patients["failed_on"] = patients["time"].where(failed)
    patients["time"] = patients["time"].mask(failed, pd.Timestamp("2020-01-01"))
    write_csv(folder, patients, gfr)
    return BY_DATES | {"event_date": "failed_on"}, {"time_unit": None}


@form
def dated_measurements_and_follow_up_in_days(folder):
    patients, gfr = dated()
    write_csv(folder, patients.assign(time=PATIENTS["time"]), gfr)
    return {"start": "transplant"}, {"time_unit": None}


@form
def local_units_and_names(folder):
    donor = PATIENTS["donor"].map({"décédé": "DBD", "vivant": "LD"})
    status = PATIENTS["event"].map({0: "ok", 1: "lost"})
    patients = PATIENTS.assign(donor=donor, age=PATIENTS["age"] * 4, event=status)
    write_csv(folder, patients, GFR.assign(value=GFR["value"] / 2))
    names = {"donor": {"dbd": "décédé", "DCD": "décédé", "LD": "vivant"}}
    return {"categories": names, "factors": {"age": 0.25}, "event_values": ["Lost"]}, {"factor": 2}


@form
def one_center_among_several(folder):
    others = PATIENTS.assign(id=PATIENTS["id"] + 100, time=-1, center=2)
    lab = pd.concat([GFR, GFR.assign(id=GFR["id"] + 100)])
    write_csv(folder, pd.concat([others, PATIENTS.assign(center=1)]), lab)
    return {"where": {"center": 1}}, {}


@form
def a_duration_until_the_event_and_one_until_last_contact(folder):
    failed = PATIENTS["event"] == 1
    patients = PATIENTS.assign(
        days_to_failure=PATIENTS["time"].astype(object).where(failed, "'--"),
        time=PATIENTS["time"] - 200 * failed,
    )
    write_csv(folder, patients.rename(columns={"time": "days_to_last_follow_up"}))
    return {"time": "days_to_last_follow_up", "event_time": "days_to_failure", "event": "event"}, {}


@form
def named_visits(folder):
    names = ["baseline_arm_1", *(f"day_{day}_arm_1" for day in DAYS[1:])]
    gfr = GFR.assign(time=GFR["time"].map(dict(zip(DAYS, names, strict=True))))
    write_csv(folder, gfr=gfr.rename(columns={"time": "redcap_event_name"}))
    times = dict(zip(names, DAYS.tolist(), strict=True))
    return {}, {"time": "redcap_event_name", "visit_times": times}


@form
def a_factor_for_each_unit(folder):
    other = GFR["id"] % 3 == 0
    units = other.map({True: "mL/h", False: "mL/min"}).mask(GFR["id"] == 1, "ML / MIN")
    write_csv(folder, gfr=GFR.assign(value=GFR["value"].mask(other, GFR["value"] * 64), uom=units))
    return {}, {"unit_column": "uom", "factor": {"mL/min": 1, "mL/h": 1 / 64}}


@form
def dates_shifted_into_the_future(folder):
    patients, gfr = dated()
    for table, name in ((patients, "transplant"), (patients, "time"), (gfr, "time")):
        table[name] += pd.to_timedelta(40_000 + 600 * table["id"], "D")
    write_csv(folder, patients, gfr)
    return BY_DATES | {"shifted_dates": True}, {"time_unit": None}


@form
def unix_times(folder):
    def seconds(table):
        dates = table.select_dtypes("datetime")
        return table.assign(**{n: c.map(lambda d: int(d.timestamp())) for n, c in dates.items()})

    write_csv(folder, *map(seconds, dated()))
    return BY_DATES | {"date_format": "unix"}, {"time_unit": None, "date_format": "unix"}


@form
def failures_and_predictors_in_tables_of_their_own(folder):
    write_csv(folder, PATIENTS[["id", "time"]])
    PATIENTS.query("event == 1")[["id", "time"]].to_csv(folder / "failed.csv", index=False)
    PATIENTS[::-1].rename(columns={"id": "mrn"}).to_parquet(folder / "people.parquet")
    joined = {"failed": {"file": "failed.csv"}, "who": {"file": "people.parquet", "id": "mrn"}}
    columns = {"age": "who.age", "donor": "who.donor"}
    return {"joined": joined, "event_time": "failed.time", "columns": columns}, {}
