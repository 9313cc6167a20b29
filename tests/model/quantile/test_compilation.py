import tracemalloc

import numpy as np
import pytest
from filelock import FileLock, Timeout
from numba.core import caching

from fedsitl.errors import ConfigError
from fedsitl.model import fit_path, threads
from fedsitl.model.inference.resampling import Resampling, resample
from fedsitl.model.quantile.local_fit import fit_local
from fedsitl.model.quantile.solver import compilation, preparation, walk
from fedsitl.model.quantile.solver.compilation import entry


def double(number):
    return 2 * number


@pytest.fixture
def compiles(tmp_path, monkeypatch, caplog):
    """Says whether a new process would compile. The first folder cannot be made."""
    (tmp_path / "install").touch()
    folders = [tmp_path / "install" / "cache", tmp_path / "user"]
    monkeypatch.setattr(compilation, "_folders", lambda: folders)

    def compiles():
        compilation._announce.cache_clear()
        caplog.clear()
        assert entry(double)(4) == 8
        return "Compiling the solver" in caplog.text

    return compiles


def test_compilation_is_announced_and_happens_once_though_the_install_is_read_only(compiles):
    assert [compiles(), compiles()] == [True, False]


def test_code_is_loaded_from_a_folder_that_cannot_be_written(compiles, monkeypatch):
    def refuse(_locator):
        raise PermissionError

    compiles()
    monkeypatch.setattr(caching.InTreeCacheLocator, "ensure_cache_path", refuse)
    assert not compiles()


def test_a_change_to_any_of_the_solvers_files_compiles_again(compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(compilation, "_stamp", lambda: "another version")
    assert [compiles(), compiles()] == [True, False]


def test_the_turn_to_compile_is_held_until_the_code_is_saved(compiles, tmp_path, monkeypatch):
    lock, save, held = FileLock(tmp_path / "user" / "double.lock", timeout=0), compilation._save, []

    def save_and_look(*arguments):
        with pytest.raises(Timeout):
            lock.acquire()
        held.append(save(*arguments))

    monkeypatch.setattr(compilation, "_save", save_and_look)
    compiles()
    with lock:
        assert len(held) == 1


def test_a_damaged_cache_is_replaced(compiles, tmp_path):
    compiles()
    for path in (tmp_path / "user").iterdir():
        path.write_bytes(path.read_bytes()[:40])
    assert [compiles(), compiles()] == [True, False]


def test_every_kind_of_array_uses_the_same_machine_code():
    design = np.asfortranarray(np.random.default_rng(0).normal(size=(40, 4)))
    frozen = np.arange(20.0)
    frozen.flags.writeable = False
    for columns in (design[:20], design[::2, :1], design[:20].astype(np.float32)):
        fit_path(columns, frozen, np.ones(40, bool)[::2], [0.5], weights=frozen + 1)
        fit_path(columns, frozen, np.ones(20), [0.5])
    assert len(walk.walk_each.signatures) == len(preparation.arrange.signatures) == 1


def test_the_memory_of_resampling_does_not_grow_with_the_draws(cohort):
    fit = fit_local(cohort.sample, cohort.study.grid, 6, {})
    peaks = []
    for draws in (100, 2000):
        tracemalloc.start()
        resample(fit, Resampling(draws, 0, threads=1))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_threads_follow_the_argument_then_the_variable_then_the_cpu_limit(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # joblib applies it along with a cgroup's quota
    assert threads._cores.__wrapped__() == 1
    monkeypatch.setenv("FEDSITL_THREADS", "5")
    assert (threads.thread_count(), threads.thread_count(3)) == (5, 3)
    monkeypatch.setenv("FEDSITL_THREADS", "many")
    with pytest.raises(ConfigError, match="1 or more"):
        threads.thread_count()
