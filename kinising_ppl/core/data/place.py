"""The tents that stand for a position. A recording keeps their limits, so that a fit can move new data onto its own."""

from __future__ import annotations

from typing import TypedDict

import numpy as np


class PlaceBasis(TypedDict):
    """Tents along one or two coordinates. It is a plain dictionary, which a file can hold."""

    limits: list[list[float]]
    n_functions: int
    wraps: bool


def tents(share: np.ndarray, n: int, *, wraps: bool = False) -> np.ndarray:
    """`(value, function)` for values from 0 to 1. Each row sums to 1."""
    if n == 1:
        return np.ones((len(share), 1))
    distance = np.abs(share[:, None] * (n if wraps else n - 1) - np.arange(n))
    return (1 - (np.minimum(distance, n - distance) if wraps else distance)).clip(0)


def input_names(name: str, basis: PlaceBasis) -> list[str]:
    return [f"{name} {k}" for k in range(basis["n_functions"] ** len(basis["limits"]))]


def expanded(places: np.ndarray, basis: PlaceBasis) -> np.ndarray:
    """`(row, coordinate)` as `(row, input)`: every product of tents. Beyond a limit, a place counts as on it."""
    products = np.ones((len(places), 1))
    for place, (low, high) in zip(places.T, basis["limits"], strict=True):
        share = (place - low) / (high - low or 1)
        own = tents(share % 1 if basis["wraps"] else share.clip(0, 1), basis["n_functions"], wraps=basis["wraps"])
        products = (products[:, :, None] * own[:, None]).reshape(len(places), -1)
    return products


def places_of(inputs: np.ndarray, basis: PlaceBasis) -> np.ndarray:
    """The inverse of `expanded`."""
    n = basis["n_functions"]
    grid = inputs.reshape(len(inputs), *[n] * len(basis["limits"]))
    rows = np.arange(len(inputs))
    places = []
    for axis, (low, high) in enumerate(basis["limits"], start=1):
        own = np.moveaxis(grid, axis, 1).reshape(len(inputs), n, -1).sum(-1)
        if basis["wraps"]:
            nearest = own.argmax(1)
            share = (nearest + own[rows, (nearest + 1) % n] - own[rows, nearest - 1]) / n % 1
        else:
            share = own @ np.linspace(0, 1, n)
        places.append(low + share * (high - low))
    return np.column_stack(places)
