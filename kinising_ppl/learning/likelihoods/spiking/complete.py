"""The log joint of the data and one path of the hidden state. With nothing hidden, that is the whole likelihood."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.threads import in_chunks, thread_map
from kinising_ppl.inference.spiking.smoother import LARGEST_EXPONENT, Readings, Smoother
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.likelihoods.likelihood import Purpose
from kinising_ppl.learning.likelihoods.parallel.field import (
    Field,
    FieldGradient,
    for_each_stretch,
    over_stretches,
    stretches_of,
)
from kinising_ppl.learning.likelihoods.parallel.information import Rows
from kinising_ppl.learning.terms.binned import Stretch
from kinising_ppl.models.spiking.emissions import Emission, Spins, emission_named
from kinising_ppl.models.spiking.states import States

_LEAST_WEIGHT = 1e-7  # of a row in the information


@dataclass(frozen=True)
class Bound:
    """The data with the design of its model. A point's logarithms are those of the dispersions."""

    design: Design
    emission: str
    states: States

    @cached_property
    def readings(self) -> Readings:
        return Readings(self.design.bins.trials, self.design.data.hidden)

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.design)

    @cached_property
    def columns_of_states(self) -> np.ndarray:
        """Those of the design that `States.regressors` stand for."""
        return self.design.pair_columns[self.design.data.hidden, : self.states.n_lags].ravel()

    def law(self, point: np.ndarray) -> Emission:
        return emission_named(self.emission, np.exp(self.design.logs(point).clip(-30, 30)))

    def smoother(self, point: np.ndarray) -> Smoother:
        matrix = self.design.matrix(point)
        field = Field(self.design, matrix)
        fields = np.zeros(self.readings.trials.values.shape)
        for_each_stretch(self.design, lambda stretch: np.copyto(fields[stretch.rows], field.on(stretch)))
        return Smoother(self.readings, self.law(point), self.states, fields, matrix[:, self.columns_of_states])


class _Units(NamedTuple):
    """The seen units or the hidden spins, on some rows."""

    columns: np.ndarray | slice
    law: Emission
    events: np.ndarray
    log_odds: np.ndarray
    odds: np.ndarray

    @property
    def scores(self) -> np.ndarray:
        """The derivative of the log likelihood in each field."""
        return self.law.gain * (self.events - self.law.slope(self.events, self.odds))


class CompleteData:
    """An `Imputer`. `path` has the hidden state of each row."""

    def __init__(self, bound: Bound) -> None:
        self.bound = bound
        self.design = bound.design
        self.n_entries = bound.readings.trials.values.size
        self.path = np.zeros(bound.readings.trials.n_rows, dtype=np.int64)

    def redraw(self, point: np.ndarray, generator: np.random.Generator) -> None:
        if self.bound.states.n_hidden:
            (self.path,) = self.bound.smoother(point).course.paths(generator.random((1, len(self.path))))

    def fresh_gradient(self, point: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        self.redraw(point, generator)
        return self.value_and_gradient(point)[1]

    def _units(self, rows: np.ndarray | slice, fields: np.ndarray, law: Emission) -> Iterator[_Units]:
        readings = self.bound.readings
        kinds = [(readings.seen, law, readings.events[rows], readings.is_scored[rows])]
        if len(readings.hidden):
            is_a_step = self.design.bins.is_a_step[rows, None]
            kinds.append(
                (readings.hidden, Spins(), (self.bound.states.ages[self.path[rows]] == 0) & is_a_step, is_a_step)
            )
        for columns, emission, events, is_scored in kinds:
            log_odds = np.minimum(emission.gain * fields[:, columns], LARGEST_EXPONENT)
            yield _Units(columns, emission, events.astype(np.float64), log_odds, np.exp(log_odds) * is_scored)

    def _fields(self, point: np.ndarray) -> Callable[[Stretch], np.ndarray]:
        matrix = self.design.matrix(point)
        field = Field(self.design, matrix)
        if not self.bound.states.n_hidden:
            return field.on
        from_states = self.bound.states.regressors @ matrix[:, self.bound.columns_of_states].T
        return lambda stretch: field.on(stretch) + from_states[self.path[stretch.rows_before]]

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value lacks each hidden spin's first row."""
        law, fields_on = self.bound.law(point), self._fields(point)
        regressors = self.bound.states.regressors

        def job(stretches: Iterator[Stretch]) -> tuple[float, FieldGradient, np.ndarray, np.ndarray]:
            value, gradient = 0.0, FieldGradient(self.design)
            by_weight, by_logs = np.zeros((self.design.n_spins, regressors.shape[1])), np.zeros(self.design.n_logs)
            for stretch in stretches:
                scores = fields_on(stretch)
                for units in self._units(stretch.rows, scores, law):
                    events, odds = units.events, units.odds
                    value += (
                        np.vdot(events, units.log_odds)
                        - units.law.cost(events, odds).sum()
                        + units.law.constant(events).sum()
                    )
                    if units.law is law:
                        by_logs += law.by_log_dispersion(events, odds).sum(0)
                    scores[:, units.columns] = units.scores
                gradient.add(stretch, scores)
                by_weight += scores.T @ regressors[self.path[stretch.rows_before]]
            return value, gradient, by_weight, by_logs

        values, gradients, by_weight, by_logs = zip(*over_stretches(self.design, job), strict=True)
        matrix = reduce(FieldGradient.merge, gradients).total().matrix
        matrix[:, self.bound.columns_of_states] = np.sum(by_weight, axis=0)
        return sum(values), self.design.point(matrix, np.sum(by_logs, axis=0))

    def innovations(self, point: np.ndarray) -> Iterator[np.ndarray]:
        """The scores of the seen units, from the second row on."""
        law, fields_on = self.bound.law(point), self._fields(point)

        def of_stretch(rows: slice) -> np.ndarray:
            fields = fields_on(Stretch.of(self.design.bins, rows.start, rows.stop))
            return next(self._units(rows, fields, law)).scores.astype(np.float32)

        return thread_map(of_stretch, stretches_of(self.design))

    def information(self, point: np.ndarray, purpose: Purpose = "errors") -> Information:
        design, bound, path = self.design, self.bound, self.path
        law, matrix = bound.law(point), design.matrix(point)
        rows, chances, leverage = bound.rows.chosen_for(purpose)
        weights, tilts, surprises = np.zeros((3, design.n_spins, len(rows)), dtype=np.float32)

        def regressors(some: np.ndarray, n_terms: int | None) -> np.ndarray:
            found = np.hstack([term.regressors(some) for term in design.terms[:n_terms]])
            found[:, bound.columns_of_states] = bound.states.regressors[path[some - 1]]
            return found

        def weigh(positions: np.ndarray) -> np.ndarray:
            some, place = rows[positions], slice(positions[0], positions[-1] + 1)
            kinds = list(self._units(some, regressors(some, None) @ matrix.T, law))
            for units in kinds:
                information, tilt = units.law.information(units.odds)
                information = _LEAST_WEIGHT + units.law.gain**2 * information.clip(max=1e9)
                weights[units.columns, place] = information.T / chances[positions]
                tilts[units.columns, place] = units.law.gain * tilt.T
                surprises[units.columns, place] = (units.scores.clip(-1e9, 1e9) ** 2 / information).T
            return (1 / chances[positions]) @ law.by_log_dispersion(kinds[0].events, kinds[0].odds) ** 2

        of_logs = sum(in_chunks(weigh, np.arange(len(rows))), np.zeros(design.n_logs))
        are_counts = bound.readings.trials.counts is not None
        return Information(
            design,
            rows,
            regressors,
            weights,
            tilts,
            of_logs,
            leverage=leverage,
            surprises=surprises if are_counts else None,
        )
