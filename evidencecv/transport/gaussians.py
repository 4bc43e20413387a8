"""Mixtures of heavy-tailed Gaussians, for posteriors with several modes or a shape that no smooth map follows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from evidencecv.transport.flow import Affine, deviations
from evidencecv.transport.weights import effective_size

_WIDE_SHARE = 0.08  # of each component's draws come from a wider copy of it, which makes its tails heavy
_EVEN_SHARE = 0.1  # of a defended mixture's draws are divided evenly among the components, whatever their mass
_PRIOR_SHARE = 0.02  # of a defended mixture's draws come from the prior, which bounds the weights
_MOVES_APART = 3  # draws of a Markov chain that count as one independent draw
_MOST_COMPONENTS = 64  # that `fit_mixture` tries; the density's cost grows with their number
_WORTH_DOUBLING = 0.03  # nats per held-out draw, by which more components must fit better


@dataclass(frozen=True, eq=False)
class Mixture:
    """A `Transport` that mixes Gaussians. The cube's last coordinate picks one, and whether to widen it.

    `shares` is (components,), `means` is (components, dim), and the lower Cholesky `factors` are (components, dim,
    dim).
    """

    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, gaussians: list[Affine], shares: np.ndarray) -> Mixture:
        order = np.arange(len(gaussians[0].mean))
        factors = [Affine.from_axes(gaussian.mean, gaussian.axes, order).lower for gaussian in gaussians]
        return cls(shares, np.array([gaussian.mean for gaussian in gaussians]), np.array(factors))

    @property
    def cube_dim(self) -> int:
        return self.means.shape[1] + 1

    @property
    def _width(self) -> float:
        """The factor by which a component's wider copy is stretched."""
        return 1 + 1.6 / np.sqrt(self.means.shape[1])

    @cached_property
    def inverses(self) -> np.ndarray:
        return np.linalg.inv(self.factors)

    def draw(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges = np.cumsum(np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], self.shares))[:-1]
        wide, components = np.divmod(np.searchsorted(edges, cube[:, -1]), len(self.shares))
        points = ndtri(cube[:, :-1]) * np.where(wide, self._width, 1.0)[:, None]
        for component, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            own = np.flatnonzero(components == component)
            points[own] = mean + points[own] @ factor.T
        return points, self.log_density(points)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return responsibilities(self.log_joint(points))[1]

    def log_joint(self, points: np.ndarray, widened: bool = True) -> np.ndarray:
        """Return the log of each component's share times its density, as (components, n).

        Without `widened`, the components are plain Gaussians, as EM needs.
        """
        dim, columns = self.means.shape[1], np.ascontiguousarray(points.T)
        squares = np.empty((len(self.shares), len(points)))
        for row, mean, inverse in zip(squares, self.means, self.inverses, strict=True):
            white = inverse @ (columns - mean[:, None])
            np.einsum("ij,ij->j", white, white, out=row)
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1) + 0.5 * dim * np.log(2 * np.pi)
        constant = (np.log(self.shares) - volumes)[:, None]
        if not widened:
            return constant - 0.5 * squares
        wide = np.log(_WIDE_SHARE) - dim * np.log(self._width) - 0.5 / self._width**2 * squares
        return constant + wide + np.log1p(np.exp(np.clip(np.log(1 - _WIDE_SHARE) - 0.5 * squares - wide, -40, 700)))

    def joined(self, other: Mixture, share: float) -> Mixture:
        """Return the mixture of both, with `share` of the draws from `other`."""
        shares = np.r_[(1 - share) * self.shares, share * other.shares]
        return Mixture(shares, np.vstack([self.means, other.means]), np.vstack([self.factors, other.factors]))

    def reaching(self, points: np.ndarray, share: float) -> Mixture:
        """Return this mixture with `share` of its draws given to new components, one at each of the (n, dim) points.

        Each takes the covariance of the present component that is most responsible for its point.
        """
        nearest = self.log_joint(points).argmax(axis=0)
        return self.joined(Mixture(np.full(len(points), 1 / len(points)), points, self.factors[nearest]), share)

    def stretched_to(self, draws: np.ndarray) -> Mixture:
        """Return a single Gaussian stretched along the directions in which the draws are significantly wider than it.

        `draws` are the (n, dim) states of Markov chains. A mixture of several components is returned unchanged.
        """
        if len(self.shares) > 1:
            return self
        white = (draws - self.means[0]) @ self.inverses[0].T
        count, dim = white.shape
        _, lengths, directions = np.linalg.svd((white - white.mean(axis=0)) / np.sqrt(count), full_matrices=False)
        wide = lengths > 1 + np.sqrt(dim * _MOVES_APART / count)  # the edge of the Marchenko-Pastur law
        axes = self.factors[0] @ directions[wide].T
        mean = self.means[0] + axes @ directions[wide] @ white.mean(axis=0)
        stretched = self.factors[0] + (axes * (lengths[wide] - 1)) @ directions[wide]
        return Mixture.of([Affine.from_axes(mean, stretched, np.arange(dim))], self.shares)

    def defended(self) -> Mixture:
        """Return the defensive mixture, in which every component gets some draws, and so does the prior."""
        dim = self.means.shape[1]
        evened = Mixture((1 - _EVEN_SHARE) * self.shares + _EVEN_SHARE / len(self.shares), self.means, self.factors)
        return evened.joined(Mixture(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None]), _PRIOR_SHARE)

    def updated(self, points: np.ndarray, weights: np.ndarray, memory: float) -> Mixture:
        """Return the mixture after one step of EM on weighted points, which scikit-learn's mixtures do not take.

        Each component's present mean and covariance count as `memory` effective draws.
        """
        parts = responsibilities(self.log_joint(points, widened=False))[0] * weights
        means, factors = self.means.copy(), self.factors.copy()
        for component, part in enumerate(parts):
            own = np.flatnonzero(part > 1e-4 * part.max())
            size = effective_size(part[own] / part.max()) if part.max() > 1e-200 else 0.0
            if size < 2:
                continue
            part, trust = part[own] / part[own].sum(), size / (size + memory)
            white = (points[own] - means[component]) @ self.inverses[component].T
            step = trust * (part @ white)
            white -= step
            covariance = trust * (white.T * part) @ white + (1 - trust) * np.eye(len(step))
            means[component] += factors[component] @ step
            factors[component] = factors[component] @ np.linalg.cholesky(
                covariance + 1e-10 * np.diag(np.diag(covariance))
            )
        shares = parts.sum(axis=1) + 1e-12
        return Mixture(shares / shares.sum(), means, factors)


def responsibilities(log_joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (components, n) responsibilities and the mixture's (n,) log-density, from `Mixture.log_joint`."""
    top = log_joint.max(axis=0)
    terms = np.exp(np.maximum(log_joint - top, -200.0))
    total = terms.sum(axis=0)
    return terms / total, top + np.log(total)


def fit_mixture(draws: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Return a mixture for equally weighted (n, dim) draws. Its size doubles while that helps on held-out draws."""
    count, dim = draws.shape
    held_out, training = draws[: count // 4], draws[count // 4 :]  # by blocks, as neighbours may be copies
    best, best_fit, components, misses = None, -np.inf, 1, 0
    while misses < 2 and (components == 1 or components <= min(_MOST_COMPONENTS, count / (3 * dim + 15))):
        mixture = _polished(clustered(training, components, rng), training)
        # The mean log-density leaves out the worst 0.5% of the draws, so that a few outliers do not decide.
        fit = np.sort(mixture.log_density(held_out))[len(held_out) // 200 :].mean()
        misses = 0 if fit > best_fit + _WORTH_DOUBLING else misses + 1
        if not misses:
            best, best_fit = mixture, fit
        components *= 2
    return _polished(best or mixture, draws)


def _polished(mixture: Mixture, draws: np.ndarray, steps: int = 3) -> Mixture:
    """Return the mixture after a few steps of EM, without the components that hold too few draws.

    The steps undo the floor that scikit-learn puts on the variances.
    """
    count, dim = draws.shape
    for _ in range(steps):
        mixture = mixture.updated(draws, np.full(count, 1 / count), memory=dim)
        kept = mixture.shares >= min(mixture.shares.max(), (1.5 * dim + 4) / count)  # a smaller one would collapse
        mixture = Mixture(mixture.shares[kept] / mixture.shares[kept].sum(), mixture.means[kept], mixture.factors[kept])
    return mixture


def clustered(draws: np.ndarray, components: int, rng: np.random.Generator) -> Mixture:
    """Return a mixture of `components` Gaussians, fitted by scikit-learn to equally weighted (n, dim) draws."""
    from sklearn.mixture import GaussianMixture

    centre, scales = draws.mean(axis=0), deviations(draws)
    options = {"init_params": "k-means++", "tol": 0.02, "max_iter": 1000, "random_state": rng.integers(2**31)}
    fit = GaussianMixture(components, **options).fit((draws - centre) / scales)
    return Mixture(fit.weights_, centre + scales * fit.means_, scales[:, None] * np.linalg.cholesky(fit.covariances_))
