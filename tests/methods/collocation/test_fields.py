"""Fields: systems that are solved with no matrix, with a preconditioner or with none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
from scipy.special import erfcx

import jaxfrac as jf
from experiments import fields
from tests import oracles

X = np.array([1e-9, 1e-4, 0.02, 1.0])
SQUARE = jf.Grid((15, 15))
EXACT = SQUARE.preconditioner(1.0)
TORUS = jf.Grid((16, 16), 2 * np.pi, boundary="periodic")
K2 = np.add.outer(*[np.fft.fftfreq(16, 1 / 16) ** 2] * 2)
A, B = np.meshgrid(*[np.arange(16) * np.pi / 8] * 2, indexing="ij")
WAVES = 0.3 * np.sin(2 * A) * np.sin(B) + 0.2 * np.cos(A + 2 * B) + 0.05
SIX_DIGITS = jf.Adaptive(1e-6)


def from_a_step(preconditioner, grid=SQUARE, diffusivity=1.0):
    def rhs(x, u):
        return diffusivity * grid.laplacian(u)

    start = jf.initial(np.ones(grid.shape))
    return jf.NonlinearProblem(0.5, rhs, start, preconditioner=preconditioner)


def by_sines(x, side=15, diffusivity=1.0):
    squares = (np.pi * np.arange(1, side + 1)) ** 2
    decay = erfcx(diffusivity * np.multiply.outer(np.sqrt(x), np.add.outer(squares, squares)))
    modes = scipy.fft.dstn(np.ones((side, side)), 1) * decay
    return scipy.fft.idstn(modes, 1, axes=(-2, -1))


def test_subdiffusion_from_a_step_by_default():
    np.testing.assert_allclose(jf.solve(from_a_step(EXACT))(X), by_sines(X), atol=1e-10, rtol=0)


@pytest.mark.slow
def test_the_reference_values_on_fine_grids():
    centre = jf.solve(fields.subdiffusion((127, 127)), jf.Adaptive(1e-5))(1.0)[63, 63]
    assert centre == pytest.approx(0.0415056768, rel=1e-4)
    u = jf.solve(fields.allen_cahn((128, 128)), jf.Adaptive(1e-4))(10.0)
    assert np.mean(u**2) == pytest.approx(0.79601, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_poor_preconditioner_does_not_change_the_answer(factor):
    solution = jf.solve(from_a_step(SQUARE.preconditioner(factor)), SIX_DIGITS)
    np.testing.assert_allclose(solution(X), by_sines(X), atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrong",
    [
        SQUARE.preconditioner(-1.0),
        lambda weight, r: 0 * r,
        lambda weight, r: EXACT(weight, r - r.mean()),
        lambda weight, r: jnp.tanh(EXACT(weight, r)),
    ],
    ids=["sign", "zero", "singular", "nonlinear"],
)
def test_a_wrong_preconditioner_is_named(wrong):
    with pytest.raises(jf.SolveError, match="stalls.*preconditioner"):
        jf.solve(from_a_step(wrong), SIX_DIGITS)


@pytest.mark.slow
def test_a_preconditioner_that_ignores_a_large_mass_still_serves():
    mode = np.prod(np.sin(np.pi * np.array(SQUARE.points)), axis=0)
    problem = jf.NonlinearProblem(
        1.0, lambda x, u: SQUARE.laplacian(u), jf.initial(mode), mass=20.0, preconditioner=EXACT
    )
    exact = np.exp(-(np.pi**2) / 10) * mode
    np.testing.assert_allclose(jf.solve(problem)(1.0), exact, atol=1e-10, rtol=0)


@pytest.mark.slow
def test_a_large_field_gives_up_before_its_iterations_grow_long():
    """Patient iterations, of hundreds of steps, would get past 1e-5 before they too stalled."""
    problem = from_a_step(lambda weight, r: r, jf.Grid((128, 128)))
    with pytest.raises(jf.SolveError, match=r"x = [\d.]+e-0[789], where .* stalls"):
        jf.solve(problem, jf.Adaptive(1e-4))


@pytest.mark.slow
def test_a_mode_that_the_preconditioner_hides_never_drops_out_of_a_gradient():
    """The solution has no mean, so only its derivative in a constant source needs that mode."""

    def mean(source):
        problem = jf.NonlinearProblem(
            0.5,
            lambda x, u: TORUS.laplacian(u) + source,
            jf.initial(np.sin(A)),
            preconditioner=lambda w, r: TORUS.preconditioner(1.0)(w, r - r.mean()),
        )
        solution = jf.solve(problem, SIX_DIGITS)
        return solution(1.0).mean(), solution.ok

    gradient, ok = jax.jit(jax.grad(mean, has_aux=True))(0.0)
    assert not ok or np.isnan(gradient)


@pytest.mark.slow
def test_a_large_system_is_tried_with_none_and_its_advice_works():
    grid = jf.Grid((40, 40))
    mild = jf.solve(from_a_step(None, grid, 1e-3), jf.Adaptive(1e-4))
    np.testing.assert_allclose(mild(X), by_sines(X, 40, 1e-3), atol=1e-4, rtol=0)
    with pytest.raises(jf.SolveError, match=r"preconditioner=grid.preconditioner\(diffusivity\)"):
        jf.solve(from_a_step(None, grid, 100.0), jf.Adaptive(1e-4))
    advised = jf.solve(from_a_step(grid.preconditioner(100.0), grid, 100.0), jf.Adaptive(1e-4))
    np.testing.assert_allclose(advised(X), by_sines(X, 40, 100.0), atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_derivatives_in_both_orders_and_the_diffusivity(transform):
    def amplitude(numbers):
        in_time, in_space, diffusivity = numbers
        problem = jf.NonlinearProblem(
            in_time,
            lambda x, u: diffusivity * SQUARE.laplacian(u, in_space),
            jf.initial(np.ones((15, 15))),
            preconditioner=SQUARE.preconditioner(diffusivity, in_space),
        )
        return jnp.mean(jf.solve(problem)(1.0) * mode) / np.mean(mode)

    def exact(numbers):
        return oracles.relaxation(1, numbers[0], numbers[2] * (10 * np.pi**2) ** (numbers[1] / 2))[
            0
        ]

    x, y = np.array(SQUARE.points)
    mode, point = np.sin(np.pi * x) * np.sin(3 * np.pi * y), np.array([0.5, 1.5, 0.25])
    found = jax.jit(transform(amplitude))(point)
    np.testing.assert_allclose(found, oracles.differences(exact, point, 1e-3), atol=1e-8)


def in_space(function):
    return lambda modes: np.fft.fft2(function(np.fft.ifft2(modes)))


@pytest.mark.slow
def test_cahn_hilliard_as_one_equation_and_with_an_algebraic_potential():
    cubic = in_space(lambda u: u**3 - u)
    exact = oracles.periodic_field(0.8, -0.1 * K2**2, lambda m: -K2 * cubic(m), WAVES, 1.0).real
    problem = jf.NonlinearProblem(
        0.8,
        lambda x, u: TORUS.laplacian(u**3 - u) + 0.1 * TORUS.laplacian(u, 4),
        jf.initial(WAVES),
        preconditioner=TORUS.preconditioner(0.1, order=4),
    )
    np.testing.assert_allclose(jf.solve(problem, SIX_DIGITS)(1.0), exact, atol=1e-6)

    def rhs(x, y):
        u, mu = y["u"], y["mu"]
        return {"u": TORUS.laplacian(mu), "mu": u**3 - u - 0.1 * TORUS.laplacian(u) - mu}

    def eliminate(weight, r):
        u = problem.preconditioner(weight, r["u"] + TORUS.laplacian(r["mu"]))
        return {"u": u, "mu": r["mu"] / weight - 0.1 * TORUS.laplacian(u)}

    start, mass = jf.initial({"u": WAVES, "mu": 0 * WAVES}), {"u": 1.0, "mu": 0.0}
    mixed = jf.NonlinearProblem(0.8, rhs, start, mass=mass, preconditioner=eliminate)
    np.testing.assert_allclose(jf.solve(mixed, SIX_DIGITS)(1.0)["u"], exact, atol=1e-6)


@pytest.mark.slow
def test_gray_scott_as_a_dict_whose_fields_have_their_own_units():
    def reaction(u, v):
        return 0.04 * (1 - u) - u * v**2, u * v**2 - 0.1 * v

    def rhs(x, y):
        du, dv = reaction(y["u"], 1e9 * y["v"])
        diffusion = TORUS.laplacian(y)
        return {"u": 0.2 * diffusion["u"] + du, "v": 0.1 * diffusion["v"] + 1e-9 * dv}

    start = np.array([0.5 - WAVES, 0.3 + WAVES / 2])
    problem = jf.NonlinearProblem(
        0.9,
        rhs,
        jf.initial({"u": start[0], "v": 1e-9 * start[1]}),
        length=20.0,
        preconditioner=TORUS.preconditioner({"u": 0.2, "v": 0.1}),
    )
    found, symbol = jf.solve(problem, SIX_DIGITS)(20.0), -np.multiply.outer([0.2, 0.1], K2)
    exact = oracles.periodic_field(0.9, symbol, in_space(lambda y: reaction(*y)), start, 20.0).real
    np.testing.assert_allclose([found["u"], 1e9 * found["v"]], exact, atol=1e-6)


@pytest.mark.slow
def test_a_schrodinger_equation_that_is_fractional_in_time_and_in_space():
    start = (1 + WAVES) * np.exp(1j * A)
    problem = jf.NonlinearProblem(
        0.8,
        lambda x, u: 1j * (TORUS.laplacian(u, 1.5) + abs(u) ** 2 * u),
        jf.initial(start),
        preconditioner=TORUS.preconditioner(1j, 1.5),
    )
    cubic = in_space(lambda u: 1j * abs(u) ** 2 * u)
    exact = oracles.periodic_field(0.8, -1j * K2**0.75, cubic, start, 1.0)
    np.testing.assert_allclose(jf.solve(problem, SIX_DIGITS)(1.0), exact, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "diffusivity", [10 ** (1 + np.sin(A) * np.sin(B)), np.where(A > 3, 100.0, 1)]
)
def test_a_diffusivity_that_varies_a_hundredfold(diffusivity):
    units, matrix = np.eye(256), 0
    for axis in (0, 1):
        difference = np.roll(units.reshape(16, 16, 256), -1, axis).reshape(256, 256) - units
        faces = (diffusivity + np.roll(diffusivity, -1, axis)).ravel() / 2
        matrix += difference.T * faces @ difference / (np.pi / 8) ** 2
    rates, modes = np.linalg.eigh(matrix)
    exact = erfcx(np.outer(X**0.5, rates)) * (WAVES.ravel() @ modes) @ modes.T
    for given in (diffusivity, 100.0):
        problem = jf.NonlinearProblem(
            0.5,
            lambda x, u: TORUS.diffusion(u, diffusivity),
            jf.initial(WAVES),
            preconditioner=TORUS.preconditioner(given),
        )
        found = jf.solve(problem, SIX_DIGITS)(X)
        np.testing.assert_allclose(found.reshape(4, -1), exact, atol=5e-7, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["dense", "bandwidth", "preconditioner"])
def test_finite_elements_with_a_sparse_mass(route):
    h, start = 1 / 41, np.ones(40)
    mass = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(40, 40)) * h / 6
    stiffness = scipy.linalg.toeplitz(np.pad([2.0, -1], (0, 38))) / h
    options = {
        "bandwidth": 1,
        "preconditioner": lambda w, r: jf.Grid(40).preconditioner(1.0)(w, r / h),
    }
    problem = jf.NonlinearProblem(
        0.5,
        lambda x, y: -stiffness @ y,
        jf.initial(start),
        mass=mass,
        **{name: value for name, value in options.items() if name == route},
    )
    rates, modes = scipy.linalg.eigh(stiffness, mass.toarray())
    exact = erfcx(np.outer(X**0.5, rates)) * (mass @ start @ modes) @ modes.T
    np.testing.assert_allclose(jf.solve(problem)(X), exact, atol=1e-9, rtol=0)


@pytest.mark.slow
def test_a_mode_far_below_the_tolerance_that_grows_is_right_or_flagged():
    x, y = np.pi * np.array(SQUARE.points)
    fast, slow = np.sin(5 * x) * np.sin(4 * y), np.sin(x) * np.sin(y)

    @jax.jit
    def solve(seed, rate):
        start = jf.initial(fast + seed * slow)
        problem = jf.NonlinearProblem(
            0.5, lambda x, u: SQUARE.laplacian(u) + rate * u, start, preconditioner=EXACT
        )
        solution = jf.solve(problem, SIX_DIGITS)
        return solution(1.0), solution.ok

    for seed, rate in [(1e-3, 22.0), (1e-8, 24.0), (1e-10, 24.5), (1e-11, 25.0)]:
        found, ok = solve(seed, rate)
        exact = erfcx(41 * np.pi**2 - rate) * fast + seed * erfcx(2 * np.pi**2 - rate) * slow
        assert ok or seed < 1e-3
        assert not ok or np.abs(found - exact).max() < 1e-6 * max(1, exact.max())


@pytest.mark.slow
@pytest.mark.parametrize("given", [None, lambda weight, r: r])
def test_a_tiny_source_moves_a_large_system_from_zero(given):
    start = jf.initial(np.zeros(40))
    problem = jf.NonlinearProblem(0.5, lambda x, u: 1e-20 - u, start, preconditioner=given)
    found = jf.solve(problem, jf.Adaptive(1e-6, stiff=True))(1.0)
    np.testing.assert_allclose(found, 1e-20 * (1 - erfcx(1)), rtol=1e-6)


@pytest.mark.slow
def test_the_grids_preconditioner_serves_an_elliptic_constraint_and_a_local_one():
    def rhs(x, y):
        u, p, z = y["u"], y["p"], y["z"]
        local = 1e3 * (z**3 + z - u**3 - u)
        return {"u": SQUARE.laplacian(u) - p - z, "p": SQUARE.laplacian(p) + u, "z": local}

    step, squares = np.ones(SQUARE.shape), (np.pi * np.arange(1, 16)) ** 2
    problem = jf.NonlinearProblem(
        0.5,
        rhs,
        jf.initial({"u": step, "p": 0 * step, "z": 0 * step}),
        mass={"u": 1.0, "p": 0.0, "z": 0.0},
        preconditioner=SQUARE.preconditioner({"u": 1.0, "p": 1.0, "z": 0.0}),
    )
    found, rates = jf.solve(problem, SIX_DIGITS)(1.0), np.add.outer(squares, squares)
    modes = scipy.fft.dstn(step, 1) * erfcx(rates + 1 / rates + 1)
    for name, exact in {"u": modes, "p": modes / rates, "z": modes}.items():
        np.testing.assert_allclose(found[name], scipy.fft.idstn(exact, 1), atol=1e-7)


def test_a_field_past_the_limit_is_refused():
    problem = jf.NonlinearProblem(0.5, lambda x, u: -u, jf.initial(np.zeros((1000, 1000))))
    with pytest.raises(ValueError, match=r"limit of 550,000 at this tol. Adaptive\(1e-4\)"):
        jf.solve(problem)
    assert jax.eval_shape(lambda: jf.solve(problem, jf.Adaptive(1e-4)).ok).shape == ()


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        grid = jf.Grid((63, 63))
        found = jf.solve(from_a_step(grid.preconditioner(1.0), grid))(X)
    np.testing.assert_allclose(found, by_sines(X, 63), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("preconditioner", "method", "message"),
    [
        (lambda w, r: r.ravel(), None, r"preconditioner returns shape \(225,\)"),
        (SQUARE.preconditioner(1j), None, "preconditioner returns a complex value"),
        (lambda r: r, None, r"preconditioner\(weight, r\) was called with arguments"),
        (np.eye(225), None, "preconditioner must be a function"),
        (jf.Grid(16).preconditioner(1.0), None, r"r has shape \(15, 15\)"),
        (EXACT, jf.Graded(), "Graded cannot take a preconditioner"),
        (EXACT, jf.FixedSteps(10), "rule='pece' cannot take a preconditioner"),
    ],
)
def test_bad_input_is_named(preconditioner, method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jf.solve(from_a_step(preconditioner), method)
