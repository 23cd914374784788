"""This package's calls are told from a user's whatever their names, and JAX's in any release."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

import jaxfrac as jf
from jaxfrac._tracing import cache, calls
from jaxfrac._tracing.indices import find_bad_index
from jaxfrac._tracing.programs import Program
from jaxfrac._tracing.stages import in_stages
from jaxfrac._tracing.statuses import Note, leave_note, with_notes
from jaxfrac._tracing.switches import is_smooth, switching_functions

NAMES = ["note", "_noted_solve", "solve_by_collocation", "jaxfrac_solve_speculatively"]
NEW_PRIMITIVES = ["jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3"]


@functools.partial(cache.compiled, tag=calls.SpeculativeTag)
def tagged_sine(x):
    return jnp.sin(x)


def users_jit(name, fn):
    fn.__name__ = fn.__qualname__ = name
    return jax.jit(fn)


def with_jvp(fn):
    wrapped = jax.custom_jvp(fn)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(fn, primals, tangents))
    return wrapped


def with_vjp(fn):
    wrapped = jax.custom_vjp(fn)
    wrapped.defvjp(lambda x: jax.vjp(fn, x), lambda pull_back, cotangent: pull_back(cotangent))
    return wrapped


WRAPPERS = [jax.jit, jax.checkpoint, with_jvp, with_vjp]


@pytest.fixture(params=[False, True], ids=["old primitives", "new primitives"])
def either_primitives(request):
    """Set those of JAX's options for its new primitives that this release has."""
    before = {name: value for name, value in jax.config.values.items() if name in NEW_PRIMITIVES}
    calls._operation_of_example.cache_clear()
    for name in before:
        jax.config.update(name, request.param)
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    calls._operation_of_example.cache_clear()


@pytest.mark.parametrize(
    "transform",
    [
        lambda fn: fn,
        lambda fn: lambda x: jax.vmap(fn)(x[None]),
        jax.jacfwd,
        jax.grad,
        jax.hessian,
        lambda fn: jax.grad(jax.checkpoint(fn)),
        lambda fn: jax.jit(lambda x: lax.cond(x > 0.5, fn, lambda x: 2.0 * x, x)),
    ],
    ids=["plain", "vmap", "jacfwd", "grad", "hessian", "checkpoint", "hoisted"],
)
def test_every_part_of_a_call_keeps_its_tag_through_a_transformation(transform):
    traced_twice = Program.trace(Program.trace(transform(tagged_sine), 1.0), 1.0)
    equations = calls.equations_within(traced_twice.code.jaxpr)
    parts = [one for one in equations if one.params.get("name") == "tagged_sine"]
    assert parts
    assert all(calls.is_tagged(one, calls.SpeculativeTag) for one in parts)


@pytest.mark.parametrize("name", NAMES)
def test_a_users_function_with_one_of_our_names_is_treated_as_a_users(name):
    def program(fn):
        return Program.trace(users_jit(name, fn), 1.0)

    assert not any(map(calls.is_tagged, program(lambda x: x).code.jaxpr.eqns))
    assert with_notes(program(lambda x: x))(4.0) == (4, [])
    assert program(lambda x: 2.0 * x).code == program(lambda x: 3.0 * x).code
    assert switching_functions(program(lambda x: x > 0.25), jnp.ones(())).tolist() == [0.75]
    assert find_bad_index(program(lambda x: jnp.stack([x, x])[2]).code.jaxpr, []) == (2, 2)


@pytest.mark.parametrize("name", NAMES)
def test_a_users_function_with_one_of_our_names_is_no_stage_of_its_own(name, monkeypatch):
    stages, sine = [], users_jit(name, lambda x: jnp.sin(x))
    monkeypatch.setattr(
        "jaxfrac._tracing.stages.run_stage", lambda stage, x: stages.append(stage) or stage(x)
    )
    assert in_stages(Program.trace(lambda x: sine(x + 1) + 1, 1.0))(-1.0) == 1
    assert len(stages) == 1


def test_a_fit_takes_no_value_of_a_users_function_for_a_status():
    line, x = users_jit("_noted_solve", lambda x, k: k * x), np.arange(1.0, 5)
    result = jf.fit(lambda x, k: line(x, k), x, 3 * x, {"k": 2.0})
    assert result.status == jf.Status.OK
    assert result.params["k"] == pytest.approx(3)


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jacfwd, jax.grad])
def test_a_note_is_found_under_a_derivative_in_its_interval(transform):
    def noted(end):
        leave_note(Note(jnp.int32(1), 0.0, end))
        return end

    assert with_notes(Program.trace(transform(noted), 1.0))(2.0)[1] == [Note(1, 0, 2)]


@pytest.mark.usefixtures("either_primitives")
@pytest.mark.parametrize("wrap", WRAPPERS)
def test_what_is_inside_each_of_jaxs_calls_is_seen(wrap):
    kink = Program.trace(wrap(lambda x: lax.abs(x - 0.25)), 1.0)
    assert switching_functions(kink, jnp.ones(())).tolist() == [0.75]
    assert not is_smooth(kink)
    assert is_smooth(Program.trace(wrap(lambda x: jnp.sin(x)), 1.0))
    equations = calls.equations_within(Program.trace(wrap(tagged_sine), 1.0).code.jaxpr)
    assert any(calls.is_tagged(one, calls.SpeculativeTag) for one in equations)


@pytest.mark.usefixtures("either_primitives")
@pytest.mark.parametrize("wrap", WRAPPERS)
def test_calls_with_different_numbers_never_share_them(wrap):
    def program(k):
        return Program.trace(lambda x: lax.cond(x > 0, wrap(lambda x: k * x), jnp.sin, 2 * x), 1.0)

    run = jax.jit(lambda program: program(1.0))
    assert [run(program(k)) for k in (1.5, 2.5)] == [3, 5]


@pytest.mark.usefixtures("either_primitives")
def test_a_custom_vjp_of_y_is_refused_with_advice():
    problem = jf.NonlinearProblem(0.5, lambda x, y: with_vjp(jnp.sin)(y), jf.initial(1.0))
    with pytest.raises(TypeError, match="Give that function a rule with jax.custom_jvp"):
        jf.solve(problem)


def test_an_unknown_operation_with_a_body_is_not_taken_for_a_call():
    twice = Primitive("jit")
    twice.def_abstract_eval(lambda x, jaxpr: x)
    twice.def_impl(lambda x, jaxpr: jax.core.eval_jaxpr(jaxpr, [], 2 * x)[0])
    body = Program.trace(jnp.sin, 1.0).code.jaxpr
    program = Program.trace(lambda x: twice.bind(x, jaxpr=body), 1.0)
    assert calls.called_body(program.code.jaxpr.eqns[0]) is None
    assert not is_smooth(program)
    assert program(1.0) == pytest.approx(np.sin(2))


def test_a_loop_is_not_taken_for_a_call():
    loop = jax.make_jaxpr(lambda x: lax.scan(lambda y, _: (y * y, None), x, length=3)[0])(1.0)
    assert calls.called_body(loop.eqns[-1]) is None
