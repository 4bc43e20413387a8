"""The paper's test functions. Each integrates to 1 over the unit cube."""

import numpy as np


def phi(x: np.ndarray) -> np.ndarray:
    return 1 + np.sin(np.pi * (2 * x.mean(axis=1) - 1))


def f1(x: np.ndarray) -> np.ndarray:
    return np.sqrt(2 / np.pi) / x[:, 0] * np.exp(-(np.log(x[:, 0]) ** 2) / 2)


def g3(x: np.ndarray) -> np.ndarray:
    return np.prod(np.log(2) * 2 ** (1 - x[:, :3]), axis=1)


def g4(x: np.ndarray) -> np.ndarray:
    return np.prod(np.log(2) * 2 ** (1 - x[:, :4]), axis=1)
