"""A density in plain NumPy gets the whole search, the draws and the verdict, with no JAX program."""

import numpy as np
import pytest
from scipy import stats

from evidencecv.density.programs import Program
from evidencecv.evaluation.budget import MAX_EVALS, Budget, LimitReached
from evidencecv.evaluation.density import Coordinates
from evidencecv.evaluation.problem import Problem
from tests.densities import Plain, problem_of, solved

GRID = np.linspace(-8, 8, 40001)


def over_a_normal(likelihood):
    return np.log(np.trapezoid(stats.norm.pdf(GRID) * likelihood, GRID))


def narrow(x):
    return stats.norm.logpdf(1.0, x, 0.01).sum(axis=1)


def two_signs(x):
    return stats.norm.logpdf(1.0, np.abs(x[:, 0]) + 0.3 * x[:, 0], 0.1)


def banana(x):
    return stats.norm.logpdf(x[:, 2:] - x[:, :2] ** 2, 0, 0.3).sum(axis=1)


CASES = {
    "laplace": (narrow, 5, lambda x: (1 - x) / 0.01**2, 5 * stats.norm.logpdf(1, 0, np.hypot(1, 0.01))),
    "mixture": (two_signs, 1, None, over_a_normal(np.exp(two_signs(GRID[:, None])))),
    "triangular": (banana, 4, None, 2 * over_a_normal(stats.norm.pdf(GRID**2, 0, np.hypot(1, 0.3)))),
}


@pytest.mark.parametrize("route", CASES)
def test_a_numpy_density_is_searched_and_integrated(route, monkeypatch):
    monkeypatch.setattr(Program, "__init__", lambda *_: pytest.fail("a JAX program was made"))
    *arguments, truth = CASES[route]
    run = solved(problem_of(*arguments), tol=0.003)
    assert route in run.proposal.route and not run.assessment.objections("")
    assert abs(run.assessment.summary.log_value - truth) < 4 * run.assessment.std_error < 0.012


def test_where_it_is_undefined_the_warning_gives_a_point():
    run = solved(problem_of(lambda x: np.where(x[:, 0] > -1, narrow(x), np.nan), 1))
    (margin,) = run.assessment.margins
    assert "for example at x=[-" in margin.message and margin.share < 1e-6


def test_a_limit_ends_its_search_and_still_leaves_an_answer():
    run = solved(problem_of(narrow, 5, budget=(budget := Budget(max_evals=3000))))
    assert run.proposal.stopped_by is MAX_EVALS and budget.used <= 3000


class Nested(Plain):
    """Each point takes seven evaluations, of at most ten."""

    most_evals = 10

    def num_tasks(self, count):
        return min(count, 3)

    def evaluate(self, points, gradient, width=0):
        return self.log_likelihood(points), 7 * len(points)


def test_the_budget_pays_what_points_took_and_allows_only_what_they_may_take():
    problem = Problem.of(Nested(narrow), Coordinates.named("x"), budget=Budget(max_evals=100))
    points, evaluator = np.linspace(0, 1, 8)[:, None], problem.evaluator
    np.testing.assert_array_equal(problem.log_ratio(points), narrow(points))
    assert (evaluator.used, evaluator.budget.used, evaluator.left) == (8, 56, 4)
    with pytest.raises(LimitReached):
        problem.log_ratio(points[:5])
    assert evaluator.budget.used == 56
