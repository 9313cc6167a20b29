import io
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from fedsitl.errors import CollinearError, DataError
from fedsitl.model import fit_path
from tests.model.quantile.oracle import assert_optimal, draw_case, kaplan_meier_quantiles

TRAITS = ("weights", "offsets", "ties", "duplicates", "censoring", "scaling")
PERCENTS = np.arange(1, 81) / 100


@pytest.mark.parametrize("traits", [(), *((trait,) for trait in TRAITS), TRAITS], ids="+".join)
def test_every_level_is_the_linear_programmes_optimum(traits):
    cases = [draw_case(seed, traits) for seed in range(12)]
    solved = [assert_optimal(case, fit_path(*case.arguments())) for case in cases]
    assert sum(solved) >= 24


@pytest.mark.parametrize("seed", range(16))
def test_large_problems_with_any_mix_of_traits_are_exact(seed):
    rng = np.random.default_rng(seed)
    traits = [trait for trait in TRAITS if rng.random() < 0.5]
    case = replace(draw_case(seed, traits, n=2000, p=2 + seed), taus=np.arange(1, 13) / 100)
    assert assert_optimal(case, fit_path(*case.arguments())) > 0


@pytest.mark.parametrize(
    "traits", [(), ("ties",), ("weights", "duplicates", "censoring")], ids="+".join
)
def test_levels_that_pass_thousands_of_patients_are_exact(traits):
    """Here the solver extrapolates each level's start and narrows its working set."""
    case = replace(draw_case(5, traits, n=9000, p=5), taus=np.arange(1, 13) / 30)
    assert assert_optimal(case, fit_path(*case.arguments())) > 4


@pytest.mark.parametrize("traits", [(), ("weights",), ("ties", "duplicates")], ids="+".join)
@pytest.mark.parametrize("seed", range(6))
def test_fractional_risk_without_censoring_is_ordinary_quantile_regression(seed, traits):
    case = draw_case(seed, traits)
    x, y, w = case.design, case.log_time, case.weights
    n, p = x.shape
    path = fit_path(x, y, np.ones(n), case.taus, w, risk="fractional")
    for tau, gamma in zip(case.taus, path, strict=True):
        best = linprog(
            np.concatenate([np.zeros(p), tau * w, (1 - tau) * w]),
            A_eq=np.hstack([x, np.eye(n), -np.eye(n)]),
            b_eq=y,
            bounds=[(None, None)] * p + [(0, None)] * 2 * n,
        )
        residual = y - x @ gamma
        assert w @ (residual * (tau - (residual < 0))) == pytest.approx(best.fun, rel=1e-9)


def test_an_intercept_alone_gives_the_lower_sample_quantile():
    y = np.random.default_rng(0).normal(size=100)
    path = fit_path(np.ones((100, 1)), y, np.ones(100), PERCENTS, risk="fractional")
    np.testing.assert_allclose(path[:, 0], np.sort(y)[:80], atol=1e-12)


def test_an_intercept_alone_follows_kaplan_meier_under_censoring():
    rng = np.random.default_rng(0)
    failure, censoring = np.ceil(rng.exponential(20, (2, 400)))
    time, event = np.minimum(failure, censoring), failure <= censoring
    fine = np.arange(1, 7001) / 10_000
    path = fit_path(np.ones((400, 1)), np.log(time), event, fine, risk="fractional")
    expected = kaplan_meier_quantiles(time, event, fine[499::500])
    np.testing.assert_allclose(np.exp(path[499::500, 0]), expected)


def test_agrees_with_r_at_the_first_level_and_closely_after(rscript, tmp_path):
    case = draw_case(3, n=10_000, p=4)
    np.savetxt(tmp_path / "data", np.column_stack([case.log_time, case.event, case.design]))
    printed = rscript(
        f"d <- as.matrix(read.table('{tmp_path / 'data'}'));"
        "fit <- quantreg::crq.fit.pen(d[, 3:6], d[, 1], d[, 2], grid = seq(0, 0.61, 0.01));"
        "write.table(t(fit$sol[2:5, 1:60]), row.names = FALSE, col.names = FALSE)"
    )
    theirs = np.loadtxt(io.StringIO(printed))
    ours = fit_path(case.design, case.log_time, case.event, PERCENTS[:60])
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-6)
    # R leaves to rounding whether an event on the plane is still at risk.
    np.testing.assert_allclose(ours, theirs, atol=0.02)


@pytest.mark.parametrize("risk", ["paper", "fractional"])
@pytest.mark.parametrize("seed", range(10))
def test_the_unit_of_time_and_the_order_of_rows_move_only_the_intercept(seed, risk):
    case = draw_case(seed, ("ties",), n=120, p=4)
    case.design[:, 0] = 1
    rows = np.random.default_rng(seed).permutation(120)
    years = fit_path(case.design, case.log_time, case.event, PERCENTS, risk=risk)
    in_days = np.log(np.exp(case.log_time) * 365.25)
    days = fit_path(case.design[rows], in_days[rows], case.event[rows], PERCENTS, risk=risk)
    if risk == "fractional":  # which tied event has failed is the solver's choice, and carries on
        days, years = days[:1], years[:1]
    np.testing.assert_allclose(days - [np.log(365.25), 0, 0, 0], years, atol=1e-9)


def test_a_weight_of_two_is_a_duplicate_and_zero_an_absence():
    case = draw_case(1, n=90, p=3)
    counts = np.arange(90) % 3
    rows = np.repeat(np.arange(90), counts)
    weighted = fit_path(case.design, case.log_time, case.event, case.taus, counts)
    repeated = fit_path(case.design[rows], case.log_time[rows], case.event[rows], case.taus)
    np.testing.assert_allclose(weighted, repeated, atol=1e-10)


def test_an_offset_may_be_a_vector_or_a_matrix_either_way_round():
    case = draw_case(2, n=60, p=3)
    shift = case.design @ [1.0, 2.0, 3.0]
    plain = fit_path(case.design, case.log_time, case.event, case.taus)
    for offset in (shift, np.tile(shift, (12, 1)), np.tile(shift, (12, 1)).T):
        path = fit_path(case.design, case.log_time, case.event, case.taus, offset=offset)
        np.testing.assert_allclose(path, plain - [1, 2, 3], atol=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_degenerate_input_ends_at_the_optimum(seed):
    """Binary designs, with two distinct times or one: nearly every vertex is degenerate."""
    rng = np.random.default_rng(seed)
    case = draw_case(seed, n=int(rng.choice([12, 60, 900])), p=4)
    design = rng.integers(0, 2, case.design.shape).astype(float)
    design[:4] = np.eye(4)
    times = rng.integers(0, 1 + seed % 2, len(design)).astype(float)
    case = replace(case, design=design, log_time=times, event=rng.random(len(design)) < seed / 39)
    assert_optimal(case, fit_path(*case.arguments()))


def test_a_group_without_events_has_no_solution():
    design = np.column_stack([np.ones(40), np.arange(40) % 2])
    assert np.isnan(fit_path(design, np.arange(40.0), design[:, 1] == 0, [0.1, 0.2])).all()


def test_collinear_columns_are_named():
    x = np.random.default_rng(0).normal(size=(30, 3))
    design = np.column_stack([x, 1e6 * x[:, 0] - x[:, 2] * 1e5, np.zeros(30)])
    with pytest.raises(CollinearError, match="column 3 is collinear with 0, 2; column 4 is zero"):
        fit_path(design, x[:, 1], np.ones(30), [0.5])
    with pytest.raises(CollinearError, match='column "d" is collinear with "a", "c"'):
        fit_path(design, x[:, 1], np.ones(30), [0.5], names="abcde")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": [[1], [np.nan], [1]]}, r"design has a missing .* index \[1, 0\]"),
        ({"design": np.eye(3, 4)}, "4 columns for 3 patients"),
        ({"log_time": [0, 1, -np.inf]}, "log_time has a missing or infinite"),
        ({"log_time": [0, 1]}, r"log_time has shape \(2,\). Give it the shape 3"),
        ({"event": [1, 2, 1]}, "only 0 and 1"),
        ({"taus": [0, 0.5]}, "strictly between"),
        ({"taus": [0.5, 0.4]}, "must increase"),
        ({"weights": [1, -1, 1]}, "zero or more"),
        ({"offset": np.zeros((2, 2))}, "offset has shape"),
        ({"risk": "other"}, '"paper" or "fractional"'),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"design": np.ones((3, 1)), "log_time": [0, 1, 2], "event": [1, 1, 1], "taus": [0.5]}
    with pytest.raises(DataError, match=message):
        fit_path(**good | change)
