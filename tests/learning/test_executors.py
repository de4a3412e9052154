"""Fits that an executor shares out give the serial result."""

import pytest
import torch
from distributed import Client

import kinising_ppl as kp

SEEN = kp.KineticIsing.random(6, 2.0, n_hidden=1, seed=0).simulate(50, n_trials=20, seed=0)[..., :5]


@pytest.mark.slow
def test_restarts_folds_and_trial_fits_on_a_dask_cluster():
    def results(executor):
        restarted = kp.fit(SEEN, 1, n_restarts=3, executor=executor, seed=0)
        grown = kp.fit(SEEN, "auto", lags="auto", executor=executor, seed=0)
        folds = kp.cross_validate(SEEN, [0, 1], n_folds=2, executor=executor, seed=0)
        return restarted.network.couplings, restarted.restarts, grown.network.filters, folds.totals

    with Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address="127.0.0.1:0") as client:
        shared = results(client.get_executor(pure=False))
        with pytest.raises(kp.InputError, match="callback cannot watch"):
            kp.fit(SEEN, callback=print, executor=client.get_executor())
    torch.testing.assert_close(shared, results(None))
