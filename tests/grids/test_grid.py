"""`Grid`: each operator against closed forms, with its order of convergence."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.sparse.linalg import LinearOperator, lobpcg
from scipy.special import binom, gamma

import jaxfrac as jf
from tests import oracles

BOUNDARIES = ["dirichlet", "neumann", "periodic"]
WAVES = {"dirichlet": np.sin, "neumann": np.cos, "periodic": lambda angle: np.cos(angle + 0.3)}
SQUARE = jf.Grid((6, 8))


def mode(grid, numbers=(2, 4, 2)):
    """An eigenfunction of the Laplacian, as a function of the coordinates; and its eigenvalue."""
    count = len(grid.shape)
    k, starts = np.pi * np.array(numbers[:count]) / grid.length, np.resize(grid.start, count)

    def function(*points):
        parts = zip(grid.boundary, k, np.array(points), starts, strict=True)
        return np.prod([WAVES[name](k * (x - start)) for name, k, x, start in parts], axis=0)

    return function, k @ k


def observed_order(error, sizes=(64, 128)):
    return np.log2(error(sizes[0]) / error(sizes[1]))


def test_the_points_of_each_boundary():
    x, y, z = jf.Grid((3, 2, 4), (4.0, 1.0, 2.0), start=(1, 0, -1), boundary=BOUNDARIES).points
    assert x.shape == y.shape == z.shape == (3, 2, 4)
    np.testing.assert_allclose(x[:, 0, 0], [2, 3, 4])
    np.testing.assert_allclose(y[0, :, 0], [0.25, 0.75])
    np.testing.assert_allclose(z[0, 0], [-1, -0.5, 0, 0.5])


@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        *itertools.product([(9,), (200,), (7, 520)], BOUNDARIES),
        ((6, 9, 5), BOUNDARIES),
        ((6, 10, 5), BOUNDARIES[::-1]),
    ],
)
def test_the_spectral_laplacian_and_its_preconditioner_are_exact_on_a_mode(shape, boundary):
    grid = jf.Grid(shape, (2.0, 3.0, 1.0)[: len(shape)], start=0.5, boundary=boundary)
    function, eigenvalue = mode(grid)
    u = np.multiply.outer([1, 2 - 1j], function(*grid.points))

    @jax.jit
    def operators(u, order):
        real = grid.laplacian(u[0].real), grid.preconditioner(2j, order)(0.5, u[0].real)
        return *real, grid.laplacian(u, order), jax.jacfwd(grid.laplacian, 1)(u, order)

    power = eigenvalue**0.65
    exact = -eigenvalue * u[0], u[0] / (1 + 1j * power), -power * u
    exact = *exact, -power * np.log(eigenvalue) / 2 * u
    for found, expected in zip(operators(u, 1.3), exact, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_constant_between_neumann_walls_has_zero_derivatives_in_the_order_and_the_length():
    def total(numbers):
        grid = jf.Grid(5, numbers[1], boundary="neumann")
        return grid.laplacian(np.ones(5), numbers[0]).sum()

    np.testing.assert_allclose(jax.jit(jax.hessian(total))(np.ones(2)), 0, atol=1e-12)


@pytest.mark.parametrize(("count", "order"), [(1, 0.4), (1, 1.5), (2, 0.4), (2, 1.5), (3, 1.0)])
def test_the_integral_laplacian_of_a_gaussian_converges_at_order_2(count, order):
    def error(n):
        grid = jf.Grid((n - 1, 3 * n // 2 - 1, n - 1)[:count], 12.0, start=-6.0)
        squares = sum(np.square(grid.points))
        found = jax.jit(lambda u: grid.laplacian(u, order, "integral"))(np.exp(-squares))
        a, b, point = (
            (count + order) / 2,
            count / 2,
            (n // 2 + n // 16 - 1, 3 * n // 4 - 1, n // 2 - 1),
        )
        exact = -(2**order) * gamma(a) / gamma(b) * float(mpmath.hyp1f1(a, b, -(0.75**2)))
        return abs(found[point[:count]] - exact)

    assert observed_order(error, (32, 64)) == pytest.approx(2, abs=0.15)


def test_the_lattice_weights_are_the_fourier_coefficients_of_their_symbol():
    def weights(numbers):
        grid = jf.Grid((3, 4), (4.0, 5 * numbers[1]))
        return grid.laplacian(np.eye(12)[0].reshape(3, 4), numbers[0], "integral")[2, 1]

    def exact(numbers):
        t, w = np.polynomial.legendre.leggauss(200)
        s, w = np.pi * ((t + 1) / 2) ** 3, 1.5 * w * ((t + 1) / 2) ** 2  # It crowds towards 0.
        symbol = 4 * np.add.outer(np.sin(s / 2) ** 2, (np.sin(s / 2) / numbers[1]) ** 2)
        return -(w * np.cos(2 * s)) @ symbol ** (numbers[0] / 2) @ (w * np.cos(s))

    for point in np.array([[0.3, 1.5], [2.0, 1.0]]):
        assert float(weights(point)) == pytest.approx(exact(point), abs=1e-11)
    point = np.array([1.0, 1.5])
    np.testing.assert_allclose(jax.jit(jax.grad(weights))(point), oracles.differences(exact, point))


@pytest.mark.parametrize(("order", "published"), [(0.5, 1.2813), (1.0, 1.8343), (1.5, 2.8871)])
def test_the_least_eigenvalue_on_a_square_converges_at_order_1(order, published):
    def least(n):
        grid = jf.Grid((n - 1, n - 1), 2.0, start=-1.0)

        def as_matrix(fn):
            times = jax.jit(lambda v: fn(v.reshape(grid.shape)).ravel())
            return LinearOperator(((n - 1) ** 2,) * 2, lambda v: np.array(times(v)), dtype=float)

        operator = as_matrix(lambda u: -grid.laplacian(u, order, "integral"))
        near = as_matrix(lambda r: grid.preconditioner(1.0, order)(1.0, r))
        return lobpcg(
            operator, np.ones(((n - 1) ** 2, 1)), M=near, largest=False, tol=1e-6, maxiter=60
        )[0][0]

    coarsest, coarse, fine = least(32), least(64), least(128)
    assert np.log2((coarse - published) / (fine - published)) == pytest.approx(1, abs=0.15)
    assert (8 * fine - 6 * coarse + coarsest) / 3 == pytest.approx(published, abs=2e-4)


@pytest.mark.parametrize("order", [0.4, 1.0, 1.6, 2.0])
def test_the_one_sided_derivatives_converge_at_order_2(order):
    def from_the_left(x):
        powers = [
            binom(5, k) * (-1) ** k * oracles.power_derivative(5 + k, order, x) for k in range(6)
        ]
        return sum(powers)

    def error(n):
        grid = jf.Grid((2, n - 1))
        y = np.asarray(grid.points[1])
        found = jax.jit(lambda u: grid.derivative(u, order, 1, y, 2j))((y * (1 - y)) ** 5)
        return np.abs(found - y * from_the_left(y) - 2j * from_the_left(1 - y)).max()

    assert observed_order(error) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("size", [8, 9])
def test_a_periodic_derivative_is_exact_up_to_the_highest_mode(size):
    grid = jf.Grid((size, 2), 2 * np.pi, boundary="periodic")
    x, turn = np.asarray(grid.points[0]), 0.35 * np.pi
    exact = 4**0.7 * (np.cos(4 * x + turn) + 3 * np.cos(4 * x - turn))
    for scale in (1, 1j):
        found = jax.jit(grid.derivative)(scale * (1 + np.cos(4 * x)), 0.7, right=3.0)
        np.testing.assert_allclose(found, scale * exact, atol=1e-13)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_diffusion_converges_at_order_2_at_every_point(boundary):
    shift = np.pi / 2 * (boundary == "dirichlet")

    def error(n):
        grid = jf.Grid((n, n), 2 * np.pi, boundary=boundary)
        x, y = np.array(grid.points)
        a = np.exp(np.cos(x - shift))
        u, slope = np.cos(x - shift) * np.cos(y - shift), -np.sin(x - shift) * np.cos(y - shift)
        exact = -a * np.sin(x - shift) * slope - 2 * a * u
        return np.abs(jax.jit(grid.diffusion)(u, a) - exact).max()

    assert observed_order(error) == pytest.approx(2, abs=0.1)


def test_diffusion_conserves_each_field_of_a_dict():
    grid = jf.Grid((6, 7), boundary=("neumann", "periodic"))
    u, v, a = np.random.default_rng(0).uniform(0.01, 1, (3, 6, 7))
    change = jax.jit(grid.diffusion)({"u": u, "v": v}, {"u": a, "v": 0.0})
    assert np.abs(change["u"]).max() > 1 and not change["v"].any()
    assert grid.integrate(change) == pytest.approx({"u": 0, "v": 0}, abs=1e-13)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_interpolation_has_order_8_up_to_the_walls(boundary):
    sensors = np.vstack([np.random.default_rng(0).uniform(1, 3, (200, 2)), [[1, 3], [2, 2]]])

    def error(n):
        grid = jf.Grid((n, n), 2.0, start=1.0, boundary=boundary)
        function, _ = mode(grid)
        return np.abs(
            jax.jit(grid.at)(function(*grid.points), sensors) - function(*sensors.T)
        ).max()

    assert observed_order(error, (32, 64)) == pytest.approx(8, abs=0.3)


def test_sensors_in_each_form_and_their_derivatives():
    u, line = np.random.default_rng(0).normal(size=(3, 6, 8)), jf.Grid(63, np.pi)
    np.testing.assert_allclose(jax.jit(SQUARE.at)(u, SQUARE.points), u, atol=1e-13)
    assert jax.eval_shape(SQUARE.at, u, (0.5, 0.5)).shape == (3,)
    assert jax.eval_shape(SQUARE.at, u, [(0.5, 0.5), (0.1, 0.2)]).shape == (3, 2)
    slope = jax.jit(jax.grad(line.at, 1))(np.sin(line.points[0]), np.pi / 4)  # on a point
    assert slope == pytest.approx(0.5**0.5, rel=1e-9)


@pytest.mark.parametrize("boundary", BOUNDARIES[:2])
def test_the_integral_converges_at_order_2(boundary):
    def error(n):
        grid = jf.Grid((n, n), (np.pi, 1.0), boundary=boundary)
        x, y = np.array(grid.points)
        return abs(grid.integrate([np.sin(x) * y * (1 - y)] * np.ones((2, 1, 1)))[1] - 1 / 3)

    assert observed_order(error) == pytest.approx(2, abs=0.05)


def test_a_bad_traced_number_gives_nan_for_its_own_member():
    def value(length, order, x):
        grid = jf.Grid(5, length)
        return grid.at(grid.derivative(np.ones(5), order), x)

    values = jax.jit(jax.vmap(value))(
        *np.array([[1, 1, 0.5], [-1, 1, -0.5], [1, 3, 0.5], [1, 1, 2]]).T
    )
    assert np.isnan(values).tolist() == [False, True, True, True]


def test_float32_stays_float32():
    with jax.enable_x64(False):
        u = jnp.ones((6, 8))
        operators = (
            SQUARE.laplacian,
            SQUARE.derivative,
            lambda u, a: SQUARE.laplacian(u, a, "integral"),
        )
        for operator in (*operators, SQUARE.diffusion):
            assert jax.eval_shape(operator, u, 1.5).dtype == np.float32
        single = jax.jit(operators[2])(u, 1.5)
    np.testing.assert_allclose(single, operators[2](np.ones((6, 8)), 1.5), atol=1e-4)


def test_plots_of_lines_images_and_slices():
    assert len(jf.Grid(5).plot(np.ones((3, 5))).lines) == 3
    grid = jf.Grid((2, 4), (2.0, 8.0), boundary="neumann")
    (image,) = grid.plot(grid.points[1]).images
    assert image.get_extent() == pytest.approx([0, 2, 0, 8])
    np.testing.assert_allclose(image.get_array()[:, 0], [1, 3, 5, 7])
    panels = jf.Grid((2, 3, 3)).plot(np.arange(6.0 * 18).reshape(6, 2, 3, 3))
    assert [panel.images[0].get_array()[0, 0] for panel in panels] == [1, 19, 37, 55, 73, 91]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.Grid((2, 2, 2, 2)), "shape=.*one to three"),
        (lambda: jf.Grid(0), "shape=0"),
        (lambda: jf.Grid((10**5, 10**5)), "past the limit"),
        (lambda: jf.Grid(4, -1.0), "length=-1"),
        (lambda: jf.Grid(4, (1.0, 2.0)), "length has shape"),
        (lambda: jf.Grid(4, boundary="robin"), "boundary='robin'"),
        (lambda: SQUARE.laplacian(np.ones((8, 6))), r"u has shape \(8, 6\).*\(6, 8\)"),
        (lambda: SQUARE.integrate(np.ones(48)), r"u.reshape\(grid.shape\)"),
        (lambda: SQUARE.laplacian(np.ones((6, 8)), -1.0), "order=-1"),
        (lambda: SQUARE.laplacian(np.ones((6, 8)), 3.0, "integral"), "order=3.*spectral"),
        (lambda: SQUARE.laplacian(np.ones((6, 8)), kind="riesz"), "kind='riesz'"),
        (lambda: jf.Grid(4, boundary="periodic").laplacian(np.ones(4), 1, "integral"), "boundary="),
        (lambda: SQUARE.derivative(np.ones((6, 8)), axis=2), "axis=2"),
        (lambda: SQUARE.diffusion(np.ones((6, 8)), np.ones(6)), "diffusivity has shape"),
        (lambda: SQUARE.diffusion({"u": np.ones((6, 8))}, {"v": 1.0}), "diffusivity=.*form"),
        (lambda: SQUARE.at(np.ones((6, 8)), [[0.5, 0.5], [0.5, 1.1]]), "in the box, but row 1"),
        (lambda: SQUARE.at(np.ones((6, 8)), np.ones((2, 5))), "points has shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
