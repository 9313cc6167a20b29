import tracemalloc

import numba
import numpy as np
import pytest

from fedsitl.errors import ConfigError
from fedsitl.model import fit_path, threads
from fedsitl.model.inference.resampling import Resampling, resample
from fedsitl.model.quantile.local_fit import fit_local
from fedsitl.model.quantile.solver import compilation
from fedsitl.model.quantile.solver.compilation import entry


def double(number):
    return 2 * number


@pytest.fixture
def compiles(tmp_path, monkeypatch, caplog):
    """Says whether a new process would compile. The first folder cannot be made."""
    (tmp_path / "install").touch()
    folders = [tmp_path / "install" / "cache", tmp_path / "user"]
    monkeypatch.setattr(compilation, "_roots", lambda: folders)

    def compiles():
        compilation._announce.cache_clear()
        caplog.clear()
        assert entry(double)(4) == 8
        return "Compiling the solver" in caplog.text

    return compiles


def test_compilation_is_announced_and_happens_once_though_the_install_is_read_only(compiles):
    assert [compiles(), compiles()] == [True, False]


def test_code_is_loaded_without_writing_anything(compiles, tmp_path):
    def times():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}

    compiles()
    before, loaded = times(), entry(double)
    assert (loaded(4), times()) == (8, before)
    assert sum(loaded.compiled.stats.cache_hits.values()) == 1


def test_other_code_keeps_numbas_own_settings(compiles):
    before = dict(vars(numba.config))
    compiles()
    assert vars(numba.config) == before


def test_other_sources_or_another_processor_compile_again(compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(compilation, "_key", lambda: "another version")
    assert [compiles(), compiles()] == [True, False]


def test_whoever_waited_for_the_turn_takes_the_code_that_was_made_meanwhile(compiles, monkeypatch):
    lock, waiting = compilation.FileLock, compilation.Entry(double)

    def after_another_process(*arguments, **options):
        monkeypatch.setattr(compilation, "FileLock", lock)
        compilation.Entry(double)._compile((numba.int64,))
        return lock(*arguments, **options)

    monkeypatch.setattr(compilation, "FileLock", after_another_process)
    assert (waiting(4), sum(waiting.compiled.stats.cache_hits.values())) == (8, 1)


def test_a_damaged_cache_is_replaced(compiles, tmp_path):
    compiles()
    for path in (tmp_path / "user").rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert [compiles(), compiles()] == [True, False]


def test_every_kind_of_array_suits_the_one_compiled_signature():
    design = np.asfortranarray(np.random.default_rng(0).normal(size=(40, 4)))
    frozen = np.arange(20.0)
    frozen.flags.writeable = False
    for columns in (design[:20], design[::2, :1], design[:20].astype(np.float32)):
        weighted = fit_path(columns, frozen, np.ones(40, bool)[::2], [0.5], weights=frozen * 0 + 1)
        np.testing.assert_allclose(weighted, fit_path(columns, frozen, np.ones(20), [0.5]))


def test_the_memory_of_resampling_does_not_grow_with_the_draws(cohort):
    fit = fit_local(cohort.sample, cohort.study.grid, 6, {})
    peaks = []
    for draws in (100, 2000):
        tracemalloc.start()
        resample(fit, Resampling(draws, 0, threads=1))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_threads_follow_the_argument_then_the_variable_then_the_cpu_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    (tmp_path / "cpu").mkdir()
    for file, text, cores in [
        ("cpu/cpu.cfs_period_us", "100000\n", 8),
        ("cpu/cpu.cfs_quota_us", "-1\n", 8),
        ("cpu.max", "max 100000\n", 8),
        ("cpu/cpu.cfs_quota_us", "50000\n", 1),
        ("cpu.max", "250000 100000\n", 3),
        ("cpu.max", "1600000 100000\n", 8),
    ]:
        (tmp_path / file).write_text(text)
        assert threads._cores.__wrapped__() == cores
    monkeypatch.setenv("FEDSITL_THREADS", "5")
    assert (threads.thread_count(), threads.thread_count(3)) == (5, 3)
    monkeypatch.setenv("FEDSITL_THREADS", "many")
    with pytest.raises(ConfigError, match="1 or more"):
        threads.thread_count()
