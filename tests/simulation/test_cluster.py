import os
from functools import partial

import joblib
import pytest
from dask.distributed import Client, LocalCluster

from benchmarks.replications import estimate, published, replicate
from fedsitl.simulation import simulate


def study(scenario, seed):
    network = simulate(scenario, seed)
    releases = published({center.name: center.cohort for center in network.sources})
    return os.getpid(), estimate(network.target.cohort, releases, resamples=0).weights


def test_a_simulation_study_gives_the_same_on_a_dask_cluster():
    run = partial(study, "registry-small")
    cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        outcomes = replicate("cluster", run, 2)
        workers = set(client.run(os.getpid).values())
    assert {process for process, _ in outcomes} == workers
    assert [weights for _, weights in outcomes] == [pytest.approx(run(s)[1]) for s in range(2)]
