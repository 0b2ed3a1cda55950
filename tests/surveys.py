"""Small made-up surveys whose truth is known."""

import numpy as np
import pandas as pd
from scipy.special import expit


def presences(z, seed=0):
    return (np.random.default_rng(seed).random(z.shape) < expit(z)).astype(int)


def grouped(groups, species=80, sd=1.5, seed=0):
    """Log odds that each species shares within these groups."""
    codes = pd.factorize(np.asarray(groups))[0]
    return np.random.default_rng(seed).normal(0, sd, (codes.max() + 1, species))[codes]


def amounts(n, species, effects=0, first=7.5, level=3.5, seed=0):
    """Of species that are in most samples. The first is in all, and is the most plentiful."""
    rng = np.random.default_rng(seed)
    logs = np.r_[first, rng.normal(level, 1, species - 1)] + rng.normal(0, 0.4, (n, species))
    is_there = rng.random((n, species)) < np.r_[1, [0.8] * (species - 1)]
    return np.exp(logs + effects) * is_there


def sequenced(amounts, depths, seed=0):
    """The sequencer sets each total, whatever the amounts."""
    shares = amounts / amounts.sum(axis=1, keepdims=True)
    counts = np.random.default_rng(seed).multinomial(np.asarray(depths).astype(int), shares)
    return pd.DataFrame(counts).add_prefix("otu")


def depths(mean, n, seed=1):
    return mean * np.random.default_rng(seed).lognormal(0, 0.4, n)
