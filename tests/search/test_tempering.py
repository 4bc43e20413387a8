import numpy as np

from evidencecv.search.tempering import rising_powers
from evidencecv.transport.weights import effective_size


def test_each_rise_keeps_its_share_of_the_particles_and_an_undefined_one_has_no_weight():
    """For normal log-ratios of deviation 10, a rise r keeps the share exp(-100 r^2)."""
    log_ratios = np.r_[np.nan, np.random.default_rng(0).normal(0, 10, 20_000)]
    powers, weights = zip(*rising_powers(lambda: log_ratios, kept=0.7), strict=True)
    np.testing.assert_allclose(np.diff(powers)[:-1], (-np.log(0.7)) ** 0.5 / 10, rtol=0.05)
    assert powers[-1] == 1
    assert all(own[0] == 0 and effective_size(own) > 0.699 * len(own) for own in weights)
