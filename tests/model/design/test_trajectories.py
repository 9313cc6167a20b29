import numpy as np
import pytest
from scipy.integrate import quad

from fedsitl.model.design.splines import SplineBasis
from fedsitl.model.design.trajectories import Trajectories

DOMAIN = (1.0, 6.0)


def curves(*patients):
    owner = np.repeat(np.arange(len(patients)), [len(times) for times, _ in patients])
    times, values = (np.concatenate(part).astype(float) for part in zip(*patients, strict=True))
    return Trajectories.from_visits(DOMAIN, owner, times, values)


@pytest.mark.parametrize(("size", "order"), [(1, 1), (3, 1), (4, 2), (6, 3), (9, 4)])
def test_integrals_match_quadrature_of_the_interpolated_curve(size, order):
    rng = np.random.default_rng(size)
    patients = [(np.sort(rng.uniform(*DOMAIN, k)), rng.normal(50, 10, k)) for k in (1, 2, 9)]
    patients.append((np.array(DOMAIN), np.array([3.0, -1.0])))
    basis = SplineBasis.uniform(DOMAIN, size, order)
    splines = basis.splines()
    expected = [
        [
            quad(
                lambda s, t=times, v=values, k=k: np.interp(s, t, v) * splines(s)[k],
                *DOMAIN,
                points=[*times, *basis.knots],
            )[0]
            for k in range(size)
        ]
        for times, values in patients
    ]
    np.testing.assert_allclose(curves(*patients).integrate(basis), expected, atol=1e-9)


def test_only_a_dense_record_of_equal_periods_is_summed_by_period():
    basis = SplineBasis.uniform(DOMAIN, 1)
    dense, sparse = (1 + 5 * np.arange(1, count + 1) / count for count in (100, 5))
    integrals = curves((dense, dense), (sparse, sparse), (dense[1:], dense[1:])).integrate(basis)
    np.testing.assert_allclose(integrals[:, 0], [5 * dense.mean(), 2 + 16, 0.11 + (36 - 1.21) / 2])


def test_unsorted_visits_are_sorted_and_those_at_one_time_averaged():
    merged = curves(([4, 2, 4, 2 + 1e-12], [10, 1, 20, 3]), ([4], [7]))
    assert merged.times.tolist() == [2, 4, 4]
    assert merged.values.tolist() == [2, 15, 7]
    assert merged.visits.tolist() == [2, 1]


def test_taking_patients_keeps_each_ones_visits():
    taken = curves(([1, 2], [5, 6]), ([3], [7]), ([4, 5, 6], [8, 9, 10])).take(np.array([2, 0]))
    assert taken.values.tolist() == [8, 9, 10, 5, 6]
    assert taken.starts.tolist() == [0, 3, 5]
