"""One problem with a known solution, for any choice of options.

With s = x - start, y = c·(1 + amplitude·s^(3 + order)), plus a dose. rhs is that y's derivative,
plus terms that vanish only if y, its lower derivative and its delayed value are all right.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import jaxfrac as jf
from experiments.support.two_sided import Jacobi
from tests.oracles import power_derivative

POINT = np.array([0.0, 0.8])  # a shift of the orders, and the amplitude
REAL_ENTRIES = {"one": 1, "small": 4, "dense": 34, "banded": 36, "field": 18}
ORDERS = {"below": [0.6], "above": [1.4], "mixed": [0.6, 1.4]}
STEPS = 4000
METHODS = {
    "adaptive": jf.Adaptive(max_cells=64),  # More capacity slows a large two-point problem.
    "non-stiff": jf.Adaptive(stiff=False),
    "graded": jf.Graded(nodes=14, layers=1, cells=1, tol=1e-3),
    "splines": jf.CardinalSplines(7, 24),
    "steps": jf.FixedSteps(STEPS, keep=10),
}
LOWER, LAG, DOSE_AT, DOSE, INNER, EVALUATE_AT = 0.3, 0.375, 0.5, 0.4, 0.75, 0.9
RESET = 0.3


class Known:
    def __init__(self, row, numbers):
        self.row, self.amplitude = row, numbers[1]
        count = max(REAL_ENTRIES[row.size] // (2 if row.form == "complex" else 1), 1)
        self.scales = np.linspace(1, 2, count) * (1 + 0.5j if row.form == "complex" else 1)
        self.orders = np.resize(ORDERS[row.orders], count) + numbers[0]
        self.start, self.reset_at = 3.0 * row.start, 0.25 + 0.25 * numbers[0]

    def formed(self, vector):
        if self.row.form == "dict":
            return {"a": vector[0], "b": vector[1:]} if len(vector) > 1 else {"a": vector[0]}
        return vector if len(vector) > 1 else vector[0]

    def y(self, s):
        dose = (
            DOSE * (s >= DOSE_AT) * self.row.doses + RESET * (s >= self.reset_at) * self.row.events
        )
        return self.scales * (1 + self.amplitude * jnp.maximum(s, 0) ** (3 + self.orders) + dose)

    def derivative(self, order, s):
        return self.scales * self.amplitude * power_derivative(3 + self.orders, order, s)

    def rhs(self, x, y, *others):
        s, row = x - self.start, self.row
        missed = flat(y) - self.y(s)
        coupled = jnp.append(missed[1:], 0) if row.size == "banded" else jnp.mean(missed)
        z = self.derivative(self.orders, s) - missed + 0.3 * jnp.sin(coupled)
        if row.lower:
            z -= 0.3 * (flat(others[0]) - self.derivative(LOWER, s))
        if row.delays:
            z += 0.5 * (flat(others[-1]) - self.y(s - LAG))
        if row.mass == "algebraic":
            z = jnp.where(
                self.diagonal() == 0, 0.3 * jnp.sin(coupled) - missed, self.diagonal() * z
            )
        return self.formed(self.matrix() @ z if row.mass == "matrix" else z - row.noise)

    def diagonal(self):
        return np.resize([2.0, 0.0, 0.5], len(self.scales))

    def matrix(self):
        return (1 + self.amplitude) * np.eye(len(self.scales)) + np.eye(len(self.scales), k=1)

    def scale(self, x, y):
        return self.formed(1 + 0.1 * (flat(y) - self.y(x - self.start)))

    def reset(self, x, y):
        return self.formed(flat(y) + RESET * self.scales)

    def order(self):
        order = self.formed(self.orders) if self.row.orders == "mixed" else self.orders[0]
        return (
            jf.Operator(lambda s: jax.tree.map(lambda a: s**a, order))
            if self.row.operator
            else order
        )

    def conditions(self):
        at = {"initial": None, "two-point": 1.0, "inner": INNER}[self.row.conditions]
        if at is None:
            return jf.initial(self.formed(self.y(0.0)), self.formed(0 * self.scales))
        far = {"right": (0.5,)} if at == 1 else {"inner": [(self.start + at, 0, 0.5)]}
        value = self.formed(self.y(0.0) + 0.5 * self.y(at))
        flat_start = jf.Condition(self.formed(0 * self.scales), left=(0, 1))
        return jf.Condition(value, left=(1,), **far), flat_start

    def problem(self):
        row = self.row
        options = {"start": self.start}
        if row.doses:
            options["jumps"] = [(self.start + DOSE_AT, self.formed(DOSE * self.scales))]
        if row.events:
            options["events"] = [
                jf.Event(lambda x, y: x - self.start - self.reset_at, reset=self.reset, max_count=1)
            ]
        if row.noise:  # W = x, so it adds the 1 that rhs lacks.
            increments = jax.tree.map(
                lambda one: np.full((STEPS, *one.shape), 1 / STEPS), self.formed(self.scales)
            )
            options["noise"] = jf.Noise(self.scale, increments=increments)
        if row.mass != "none":
            is_matrix = row.mass == "matrix"
            options["mass"] = self.matrix() if is_matrix else self.formed(self.diagonal())
        if row.size == "field":
            options["preconditioner"] = lambda weight, r: jax.tree.map(lambda one: one / 2, r)
        if row.method == "splines":
            return self.linear_problem(options)
        return jf.NonlinearProblem(
            self.order(),
            self.rhs,
            self.conditions(),
            lower_orders=[LOWER] * row.lower,
            delays=[LAG] * row.delays,
            bandwidth=1 if row.size == "banded" else None,
            **options,
        )

    def linear_problem(self, options):
        def g(x):
            s = x - self.start
            lower = 0.3 * self.row.lower * self.derivative(LOWER, s)
            return (self.derivative(self.orders, s) + lower + self.y(s))[0]

        terms = [(LOWER, 0.3)] * self.row.lower
        return jf.LinearProblem(self.orders[0], 1.0, g, self.conditions(), terms=terms, **options)


class KnownTwoSided(Known):
    """y = c·(1/2 + amplitude·s²), under a skewed derivative above order 1, and else Riesz's."""

    def jacobi(self):
        if self.row.orders == "above":
            return Jacobi(self.orders, self.amplitude, 0.3, self.amplitude, {})
        return Jacobi.riesz(self.orders, self.amplitude, {})

    def y(self, s):
        return self.scales * self.jacobi().y(s)

    def rhs(self, x, y, *slope):
        s, missed = x - self.start, flat(y) - self.y(x - self.start)
        z = self.scales * self.jacobi().derivative(s) + missed + 0.3 * jnp.sin(jnp.mean(missed))
        if self.row.lower:
            z += 0.3 * (flat(slope[0]) - 2 * self.scales * self.amplitude * s)
        return self.formed(z)

    def problem(self):
        derivative = jf.TwoSided.riesz(self.formed(self.orders))
        if self.row.orders == "above":
            derivative = jf.TwoSided(self.orders[0], self.amplitude, 0.3)
        ends = jf.dirichlet(self.formed(self.y(0.0)), self.formed(self.y(1.0)))
        lower = [1] * self.row.lower
        return jf.NonlinearProblem(derivative, self.rhs, ends, lower_orders=lower, start=self.start)


def known_for(row, numbers):
    return (KnownTwoSided if row.operator == "two-sided" else Known)(row, numbers)


def flat(y):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(y)])


def functional(vector):
    return jnp.mean(vector.real + 2 * vector.imag)


def solved(row, numbers):
    """A functional of y. Any status but OK makes it a constant NaN, whose derivatives are wrong."""
    known = known_for(row, numbers)
    is_implicit = row.method == "steps" and (row.start or row.size == "field")
    method = jf.FixedSteps(STEPS, rule="trapezoid") if is_implicit else METHODS[row.method]
    if row.operator == "two-sided":  # Each further set of nodes would compile again.
        method = jf.Adaptive(max_cells=250)
    solution = jf.solve(known.problem(), method)
    return jnp.where(solution.ok, functional(flat(solution(known.start + EVALUATE_AT))), jnp.nan)


def exact(row, numbers):
    return functional(known_for(row, numbers).y(EVALUATE_AT))


def _of_batch(fn):
    return lambda point: fn(jnp.stack([point, point + 0.125]))


def _gradient_of_sum(batched):
    return _of_batch(jax.value_and_grad(lambda points: batched(points).sum()))


def _sharded(fn):
    spec = PartitionSpec("members")
    mesh = Mesh(jax.devices()[:1], ("members",))
    return jax.shard_map(jax.vmap(fn), mesh=mesh, in_specs=spec, out_specs=spec)


TRANSFORMATIONS = {
    "grad": jax.value_and_grad,
    "jacfwd": jax.jacfwd,
    "hessian": jax.hessian,
    "vmap-grad": lambda fn: _of_batch(jax.vmap(jax.value_and_grad(fn))),
    "grad-vmap": lambda fn: _gradient_of_sum(jax.vmap(fn)),
    "checkpoint": lambda fn: jax.value_and_grad(jax.checkpoint(fn)),
    "shard_map": lambda fn: _gradient_of_sum(_sharded(fn)),
}
