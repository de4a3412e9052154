"""What a fit says of its course: the iterations to come, those that were done, and hidden spins that found nothing."""

import numpy as np
import pytest

import kinising_ppl as kp
from kinising_ppl.learning.optimisers.monitor import Monitor, Stopping


def test_geometric_gains_are_extrapolated_to_where_the_run_settles():
    monitor = Monitor(np.zeros(1))
    guesses = []
    while not monitor.has_settled(1e-3):
        monitor.record(monitor.point, -1000 * 0.9 ** len(monitor.history))
        monitor.extrapolate(Stopping(1e-3, 0.0, 2000))
        guesses.append(monitor.n_left)
    assert abs(guesses[29] - (len(guesses) - 30)) <= 1 and monitor.seconds_left() is not None


@pytest.mark.parametrize("n_done", [3, 70])
def test_an_interrupt_counts_the_iterations_of_every_stage(monkeypatch, n_done):
    record = Monitor.record
    counted = []

    def counting(monitor, point, objective):
        if len(counted) == n_done:
            raise KeyboardInterrupt
        counted.extend([objective] * (monitor.watch is not None))
        record(monitor, point, objective)

    monkeypatch.setattr(Monitor, "record", counting)
    seen = kp.KineticIsing.random(8, 2.0, seed=0).simulate(1000, seed=0)[:, :6]
    with pytest.warns(kp.ConvergenceWarning, match=f"stopped after {n_done} iterations"):
        kp.fit(seen, 2, n_restarts=3, seed=0)


def test_a_hidden_spin_that_finds_nothing_says_so():
    network = kp.KineticIsing.random(9, 1.5, seed=0)
    with pytest.warns(kp.DataWarning, match="found nothing.*: 9"):
        idle = kp.fit(network.simulate(4000, seed=0), 1, seed=0)
    assert "found nothing" in idle.notes[-1]
    assert not kp.fit(network.simulate(4000, seed=0)[:, :8], 1, seed=0).notes
