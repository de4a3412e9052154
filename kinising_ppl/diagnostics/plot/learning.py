"""A plot of the learning curve."""

import numpy as np
from matplotlib.axes import Axes

from kinising_ppl.diagnostics.learning_curve import LearningComparison
from kinising_ppl.diagnostics.plot.style import curve, expect, finish, one_axes, points
from kinising_ppl.replica.learning import solve_learning


def learning_curve(comparison: LearningComparison, *, ax: Axes | None = None) -> Axes:
    """The error of the learned couplings against the steps for each spin, with the theory and the best possible error.

    Examples:
        >>> kp.plot.learning_curve(kp.compare(kp.simulate_learning(40, n_samples=3, seed=0))).get_xlabel()
        'steps for each spin'
    """
    expect(comparison, LearningComparison)
    ax = one_axes(ax)
    study, table = comparison.study, comparison.summary()
    lengths = np.geomspace(table.index[0] / 1.5, table.index[-1] * 1.5, 30)
    for series, (label, penalty) in enumerate({"theory of the fit": study.penalty, "posterior mean": None}.items()):
        curve(ax, lengths, solve_learning(lengths, study.coupling_strength, penalty).error, label, series)
    points(ax, table.index, table.estimate, table.mcse, f"fits at N = {study.n_spins}")
    ax.set(xscale="log", yscale="log")
    return finish(ax, "steps for each spin", "relative squared error of J")
