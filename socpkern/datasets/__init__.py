"""The data set that ships with socpkern."""

from pathlib import Path

import numpy as np

from socpkern._types import Floats

__all__ = ["load_engel"]


def load_engel() -> tuple[Floats, Floats]:
    """Return the yearly income and food expenditure of 235 Belgian households, in francs.

    Ernst Engel's data of 1857, as used by Koenker and Bassett (1982), "Robust tests for
    heteroscedasticity based on regression quantiles". Public domain; taken from statsmodels.

    Examples
    --------
    >>> from socpkern.datasets import load_engel
    >>> income, food = load_engel()
    >>> income.shape, food.shape
    ((235,), (235,))
    """
    income, food = np.loadtxt(Path(__file__).with_name("engel.csv"), delimiter=",", unpack=True)
    return income, food
