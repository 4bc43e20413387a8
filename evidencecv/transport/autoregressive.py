"""A sparse autoregressive layer, which bends a flow to follow curvature, changing scale, skew and tails; and its fit.

Each coordinate gets a shift and a log-scale that are quadratic in the earlier ones, and a sinh-arcsinh warp for skew
and tail weight. Only terms that the draws clearly support are kept, so a layer suits two coordinates or a thousand.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from evidencecv.transport.flow import Flow
from evidencecv.transport.normal import log_standard_normal

SHIFT, LOG_SCALE, SKEW, TAIL = range(4)  # the kinds of parameter that each coordinate has
_BEND = 2.0  # standard deviations, at which the sinh-arcsinh warp leaves its linear part
# A layer follows a trend only up to its *reach*. Extrapolating past the draws can leave a corner of the posterior with
# huge weights, so the long reach, which a funnel or a banana needs, must fit clearly better.
_SHORT_REACH = 2.2  # standard deviations
_LONG_REACH = 5.0  # standard deviations
_CLEARLY = 0.01  # nats per draw, by which the long reach must beat the short one
_LIMITS = np.array([np.inf, 4.0, 1.5, 0.4])  # on the absolute shift, log-scale, skew and tail parameter
_MOST_TERMS = 400  # selected for one layer, which bounds the cost of its fit
_FURTHEST = 100.0  # standard deviations; a draw that one layer sends further would overflow the statistics of the next
_NUM_HUBS = 4  # in over 20 dimensions, only products with one of so many coordinates (the hubs) are tried as shifts
_MOST_ON_ONE_SAMPLE = 3  # layers fitted to the same draws
_WORTH_ANOTHER = 0.7  # a further layer is tried only if the last one left less than this share of the Hellinger misfit


@dataclass(frozen=True, eq=False)
class Triangular:
    """A `Stage` in which each coordinate's parameters are sums of terms in the earlier outputs.

    Each array has an entry for each term. Term i adds `coefficients[i]` times the product of the *features* `left[i]`
    and `right[i]` to the parameter `kinds[i]` of coordinate `coordinates[i]`. Feature 0 is the constant, and feature k
    + 1 is output k, levelled off at `reach`.
    """

    kinds: np.ndarray
    coordinates: np.ndarray
    left: np.ndarray
    right: np.ndarray
    coefficients: np.ndarray
    reach: float = _LONG_REACH

    def push(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outputs = np.array(inputs.T, order="C")
        features, log_volume = _features(outputs, self.reach), np.zeros(len(inputs))
        for j in np.unique(self.coordinates):
            own = np.flatnonzero(self.coordinates == j)
            table = (self.kinds[own] == np.arange(4)[:, None]) * self.coefficients[own]
            shift, log_scale = table[:2] @ (features[self.left[own]] * features[self.right[own]])
            log_scale = np.clip(log_scale, -_LIMITS[LOG_SCALE], _LIMITS[LOG_SCALE])
            skew, tail = np.clip(table[2:].sum(axis=1), -_LIMITS[2:], _LIMITS[2:])
            standard = noise = outputs[j]
            if skew or tail:
                angle, root = _angle(noise)
                standard, new_root = _from_angle((angle + skew) * np.exp(-tail))
                log_volume += np.log(new_root / root) - tail
            outputs[j] = shift + np.exp(log_scale) * standard
            features[j + 1] = _levelled(outputs[j], self.reach)
            log_volume += log_scale
        return outputs.T, log_volume

    def pull(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs = np.array(outputs.T, order="C")
        moved = np.unique(self.coordinates)
        state = _Pulled(self, inputs[moved], self.products(_features(inputs, self.reach)))
        inputs[moved] = state.noise
        return inputs.T, state.log_volume

    def products(self, features: np.ndarray) -> np.ndarray:
        """Return each term's product of features, as (terms, n), from the (dim + 1, n) features."""
        return features[self.left] * features[self.right]


def _angle(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return arcsinh(values / _BEND) and hypot(values, _BEND). NumPy's own functions take several times as long."""
    root = np.sqrt(_BEND**2 + values * values)
    return np.copysign(np.log((np.abs(values) + root) / _BEND), values), root


def _from_angle(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values that `_angle` maps to `angle`, and hypot(values, _BEND)."""
    up = (0.5 * _BEND) * np.exp(angle)
    down = (0.25 * _BEND**2) / up
    return up - down, up + down


def _levelled(outputs: np.ndarray, reach: float) -> np.ndarray:
    """Return the outputs limited to within `reach` of zero.

    The short reach is approached smoothly, because many draws pass it and a kink there would spoil the cubature.
    """
    return np.clip(outputs, -reach, reach) if reach == _LONG_REACH else outputs / np.sqrt(1 + (outputs / reach) ** 2)


def _features(outputs: np.ndarray, reach: float) -> np.ndarray:
    return np.vstack([np.ones(outputs.shape[1]), _levelled(outputs, reach)])


class _Pulled:
    """A layer's inverse at some draws, with the intermediate values that its derivatives need.

    The arrays are (coordinates, draws), for only the coordinates that the layer moves.
    """

    def __init__(self, layer: Triangular, outputs: np.ndarray, products: np.ndarray) -> None:
        self.layer, self.products = layer, products
        self.rows = np.unique(layer.coordinates, return_inverse=True)[1]
        count = len(outputs)
        places = layer.kinds * count + self.rows, np.arange(len(products))
        table = csr_array((layer.coefficients, places), shape=(4 * count, len(products)))
        shift, log_scale = np.split(table[: SKEW * count] @ products, 2)
        log_scale = np.clip(log_scale, -_LIMITS[LOG_SCALE], _LIMITS[LOG_SCALE])
        skew, tail = np.clip(table[SKEW * count :].sum(axis=1).reshape(2, -1).T, -_LIMITS[SKEW:], _LIMITS[SKEW:]).T[
            ..., None
        ]
        self.inverse_scale, self.power = np.exp(-log_scale), np.exp(tail)
        self.standard = (outputs - shift) * self.inverse_scale
        angle, self.outer = _angle(self.standard)
        self.angle = self.power * angle
        self.noise, self.inner = _from_angle(self.angle - skew)
        self.log_volume = (log_scale + np.log(self.outer / self.inner) - tail).sum(axis=0)

    def log_density(self) -> np.ndarray:
        return log_standard_normal(self.noise.T) - self.log_volume

    def jacobian(self) -> np.ndarray:
        """Return the derivative of each draw's log-density by each coefficient, as (terms, draws)."""
        by_angle = self.noise * (1 / self.inner - self.inner)
        by_standard = (by_angle * self.power - self.standard / self.outer) / self.outer
        by_kind = [
            -by_standard * self.inverse_scale,
            -by_standard * self.standard - 1,
            -by_angle,
            by_angle * self.angle + 1,
        ]
        return np.stack(by_kind)[self.layer.kinds, self.rows] * self.products


def fit_layers(draws: np.ndarray, weights: np.ndarray, log_sampler: np.ndarray) -> list[Triangular]:
    """Return up to three layers fitted to the same draws, outermost first. The arguments are those of `fit_triangular`.

    Each layer is fitted to the draws pulled back through the earlier ones, which removes noise that hid its terms.
    """
    layers: list[Triangular] = []
    terms, distance = 1 / (weights**2).sum() / 3, _distance(draws, weights, log_sampler)
    while len(layers) < _MOST_ON_ONE_SAMPLE:
        reaches = (layers[0].reach,) if layers else (_SHORT_REACH, _LONG_REACH)
        if (layer := fit_triangular(draws, weights, log_sampler, reaches, terms)) is None:
            break
        layers.append(layer)
        with np.errstate(all="ignore"):
            draws, log_volume = layer.pull(draws)
        log_sampler, terms = log_sampler + log_volume, terms - len(layer.kinds)
        before, distance = distance, _distance(draws, weights, log_sampler)
        if terms < len(layer.kinds) or not (distance < _WORTH_ANOTHER * before and np.abs(draws).max() < _FURTHEST):
            break
    return layers


def _distance(draws: np.ndarray, weights: np.ndarray, log_sampler: np.ndarray) -> float:
    """Return the squared Hellinger distance of the weighted draws from the standard normal. No one draw can sway it."""
    with np.errstate(invalid="ignore"):
        return float(1 - np.sqrt(weights) @ np.sqrt(_normalised(log_standard_normal(draws) - log_sampler)))


def fit_triangular(
    draws: np.ndarray,
    weights: np.ndarray,
    log_sampler: np.ndarray | None,
    reaches: tuple[float, ...] = (_SHORT_REACH, _LONG_REACH),
    most_terms: float = np.inf,
) -> Triangular | None:
    """Return a layer that sends the standard normal towards the weighted draws, or None if they support no term.

    The fit is by maximum likelihood. With `log_sampler`, the layer's own importance weights serve as a control variate,
    which takes out the sampling noise as the fit nears the truth.

    Args:
        draws: The (n, dim) draws.
        weights: Their (n,) weights, which sum to one.
        log_sampler: The (n,) log-density of the distribution that they were drawn from, or None if it is unknown.
        reaches: The reaches to try.
        most_terms: A cap on the number of terms that are selected.
    """
    outputs = np.array(draws.T, order="C")
    features, size = _features(outputs, _LONG_REACH), 1 / (weights**2).sum()
    residuals = weights if log_sampler is None else weights - _normalised(log_standard_normal(draws) - log_sampler)
    layer = _select(features, residuals, int(min(_MOST_TERMS, size / 3, most_terms)))
    if layer is None:
        return None
    fits = (_fitted(replace(layer, reach=reach), draws, weights, log_sampler) for reach in reaches)
    return max(fits, key=lambda fit: fit[0] - _CLEARLY * (fit[1].reach == _LONG_REACH))[1]


def _fitted(
    layer: Triangular, draws: np.ndarray, weights: np.ndarray, log_sampler: np.ndarray | None
) -> tuple[float, Triangular]:
    """Return the maximum of the penalised log-likelihood per draw, found by Fisher scoring, and the layer there."""
    outputs, size, moved = np.array(draws.T, order="C"), 1 / (weights**2).sum(), np.unique(layer.coordinates)
    # `control` is the coefficient of the control variate: the log of the sum of the layer's own importance weights.
    products, control = layer.products(_features(outputs, layer.reach)), 0.0 if log_sampler is None else 0.9
    offset = 0.0 if log_sampler is None else log_standard_normal(np.delete(draws, moved, axis=1)) - log_sampler
    ridge = np.where(layer.kinds >= SKEW, 4.0, 0.5) / size

    def assess(layer: Triangular) -> tuple[float, _Pulled, np.ndarray]:
        state = _Pulled(layer, outputs[moved], products)
        log_own = np.maximum(state.log_density() + offset, -1e6)
        penalty = 0.5 * ridge @ layer.coefficients**2
        return weights @ log_own - control * logsumexp(log_own) - penalty, state, _normalised(log_own)

    with np.errstate(all="ignore"):
        value, state, own = assess(layer)
        for _ in range(8 if control else 20):
            jacobian = state.jacobian()
            slope = jacobian @ (weights - control * own) - ridge * layer.coefficients
            scaled = (jacobian * np.sqrt(weights + 0.5 * control * (own - weights))).astype(np.float32)
            step = np.linalg.solve(scaled @ scaled.T + np.diag(ridge + 1e-4), slope)
            for length in (1.0, 0.4, 0.1, 0.02):
                trial = replace(layer, coefficients=layer.coefficients + length * step)
                if (outcome := assess(trial))[0] > value:
                    break
            else:
                break
            gain, layer, (value, state, own) = outcome[0] - value, trial, outcome
            if gain < 1e-3:
                break
    return value, layer


def with_layers(flow: Flow, draws: np.ndarray) -> Flow:
    """Return `flow` with up to three more layers, fitted by maximum likelihood to equally weighted (n, dim) draws."""
    inputs = flow.pull(draws)[0]
    for _ in range(3):
        if (layer := fit_triangular(np.clip(inputs, -8, 8), np.full(len(draws), 1 / len(draws)), None)) is None:
            break
        inputs, flow = layer.pull(inputs)[0], flow.refined(layer)
    return flow


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - logsumexp(log_weights))


def _select(features: np.ndarray, residuals: np.ndarray, most: int) -> Triangular | None:
    """Return a layer of the significant terms, with zero coefficients, or None if there are none.

    `residuals` are the draws' weights, less those that would make them standard normal if these are known. A term is
    tested by a Hermite moment under the residuals, which is zero if the term is not needed. Its strength is the square
    of that moment over its variance. The `most` strongest are kept, with the constant terms that they need.
    """
    x = features[1:].astype(np.float32)
    residuals, dim = residuals.astype(np.float32), len(x)
    square = x * x - 1
    every, none = np.arange(1, dim + 1), np.zeros(dim, int)

    def strengths(statistics: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        with_constant = np.vstack([np.ones_like(x[:1]), x])
        columns = with_constant[left] * with_constant[right] - ((left == right) & (left > 0))[:, None].astype(
            np.float32
        )
        weighted = statistics * residuals
        strength = (weighted @ columns.T) ** 2 / (weighted**2 @ (columns**2).T + 1e-30)
        return np.where(np.maximum(left, right) < every[:, None], strength, 0.0)  # earlier coordinates only

    near = every[:256]  # bounds the work; the coordinates that others depend on come first
    left, right = np.r_[0, near, near], np.r_[0, none[:256], near]
    blocks = [(LOG_SCALE, left, right, strengths(square, left, right))]
    hubs = every if dim <= 20 else 1 + np.argsort(-(blocks[0][3][:, 1 : len(near) + 1] ** 2).sum(axis=0))[:_NUM_HUBS]
    pairs = np.array(sorted({(max(h, k), min(h, k)) for h in hubs for k in near if h != k}), int).reshape(-1, 2)
    left, right = np.r_[left, pairs[:, 0]], np.r_[right, pairs[:, 1]]
    blocks.append((SHIFT, left, right, strengths(x, left, right)))
    for kind, statistic in ((SKEW, x * (square - 2)), (TAIL, square * (square - 4) - 2)):
        blocks.append((kind, none[:1], none[:1], strengths(statistic, none[:1], none[:1])))

    found = []
    for kind, left, right, strength in blocks:
        # The more terms are tested, the higher the threshold, which limits the number that pass by chance.
        threshold = np.where(left == 0, 4.0, max(5.0, 2 * np.log(strength.size / 40)))
        for row, column in zip(*np.nonzero(strength > threshold), strict=True):
            found.append((strength[row, column] / threshold[column], kind, row, left[column], right[column]))
    terms = {term[1:] for term in sorted(found, reverse=True)[:most]}
    # A term also moves its coordinate's mean or variance, so add the constant terms that can make up for that.
    for kind, row, left_feature, right_feature in list(terms):
        if kind >= SKEW or left_feature == right_feature:
            terms.add((SHIFT if kind in (SHIFT, SKEW) else LOG_SCALE, row, 0, 0))
        if kind == SKEW or left_feature:
            terms.add((LOG_SCALE, row, 0, 0))
    if not terms:
        return None
    kinds, coordinates, left, right = np.array(sorted(terms)).T
    return Triangular(kinds, coordinates, left, right, np.zeros(len(terms)))
