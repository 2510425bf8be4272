import os
import pickle

import joblib
import pandas as pd
import pytest

import stwmpanel as stp
from stwmpanel import progress
from stwmpanel.studies import work
from stwmpanel.studies.work import run
from tests.designs import KEYS
from tests.studies.helpers import DATA, W, fit


def studies(**options):
    def double(x):
        return 2 * x

    rule = stp.Ratio("geary")
    res = stp.sdm("y ~ double(x1) + x2", DATA, W, **KEYS, time_weights=rule).fit()
    return [
        stp.rolling(res, 5, **options).spatial_effects(),
        stp.by_group(res, "half", **options).params,
        stp.by_period(res, [(2001, 2004), (2004, 2007)], **options).params,
        stp.compare_weights(res, [None, "power"], **options).fit_statistics,
        stp.sensitivity(res, [0.5, 1], **options).params,
        stp.monte_carlo(res, 44, seed=0, **options).estimates,
    ]


@pytest.fixture(scope="module")
def serial():
    return studies()


def assert_equal(frames, expected):
    for frame, other in zip(frames, expected, strict=True):
        pd.testing.assert_frame_equal(frame, other, rtol=1e-10, atol=1e-12)


def process(task):
    return os.getpid()


def test_tasks_survive_the_trip_to_a_worker(serial, monkeypatch):
    def shipped(function, task):
        function, task = pickle.loads(pickle.dumps((function, task)))
        return pickle.loads(pickle.dumps(function(task)))

    monkeypatch.setattr(work, "_quietly", shipped)
    assert_equal(studies(), serial)


def test_threads_give_the_same_results(serial):
    with joblib.parallel_config(backend="threading"):
        assert_equal(studies(n_jobs=3), serial)


@pytest.mark.slow
def test_processes_give_the_same_results(serial):
    assert_equal(studies(n_jobs=2), serial)
    assert os.getpid() not in run(process, range(4), "", 2)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.slow
def test_a_backend_that_cannot_stream(serial):
    with joblib.parallel_config(backend="multiprocessing"):
        assert_equal(studies(n_jobs=2), serial)


@pytest.mark.slow
def test_a_local_dask_cluster_gives_the_same_results(serial):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert set(run(process, range(4), "", None)) <= set(client.run(os.getpid).values())
        assert_equal(studies(), serial)


def test_progress_shows_on_long_work_unless_silenced(monkeypatch, capsys):
    res = fit()
    monkeypatch.setattr(progress, "DELAY", 0)
    stp.monte_carlo(res, 2, progress=False)
    stp.rolling(res, 6, progress=False)
    assert capsys.readouterr() == ("", "")
    stp.monte_carlo(res, 2)
    stp.rolling(res, 6)
    shown = capsys.readouterr().err
    assert "Simulating" in shown
    assert "Fitting" in shown


@pytest.mark.parametrize("study", ["rolling", "monte_carlo"])
def test_refusals(study):
    function, res = getattr(stp, study), fit()
    with pytest.raises(stp.StwmError, match=r"Call .fit\(\)"):
        function(res.model, 3)
    for n_jobs in (0, 1.5, True):
        with pytest.raises(stp.StwmError, match="n_jobs must be"):
            function(res, 3, n_jobs=n_jobs)
    with pytest.raises(stp.StwmError, match="progress must be"):
        function(res, 3, progress="no")
