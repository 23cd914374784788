"""Each rule, against integrals that are known."""

import numpy as np
import pytest
from scipy.special import beta

from jaxfrac._kernels.quadrature import below_tanh_sinh, gauss, radau, tanh_sinh


@pytest.mark.parametrize(("rule", "degree"), [(gauss, 11), (radau, 10)])
def test_six_nodes_are_exact_up_to_their_degree_and_no_further(rule, degree):
    (nodes, weights), k = rule(6), np.arange(degree + 2)
    errors = np.abs(weights @ nodes[:, None] ** k - 1 / (k + 1))
    assert errors[:-1].max() < 1e-14 < 1e-9 < errors[-1]


def test_radaus_nodes_are_those_of_the_method_of_order_five():
    np.testing.assert_allclose(radau(3)[0], [(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])


def test_tanh_sinh_copes_with_two_singular_ends():
    rule = tanh_sinh(16, smallest=1e-40)
    integral = rule.weights @ np.exp(-0.5 * rule.log_nodes + 0.3 * rule.log_gaps)
    assert integral == pytest.approx(beta(0.5, 1.3), rel=1e-14)


def test_its_continuation_holds_the_mass_of_a_strong_pole():
    rule = tanh_sinh(16, smallest=1e-40)
    log_nodes, log_weights = below_tanh_sinh(rule)
    below = np.exp(log_weights - 0.999 * log_nodes).sum()
    assert rule.weights @ np.exp(-0.999 * rule.log_nodes) + below == pytest.approx(1000, rel=1e-10)
