"""The manual's table of which method takes which option is true."""

import jax
import numpy as np
import pytest

import jaxfrac as jf
from tests import processes

METHODS = {
    "`Adaptive`": jf.Adaptive(),
    "with `stiff=False`": jf.Adaptive(stiff=False),
    "`Graded`": jf.Graded(),
    "`FixedSteps`": jf.FixedSteps(4, rule="trapezoid"),
    "`CardinalSplines`": jf.CardinalSplines(3, 8),
}


def linear(conditions=None, **options):
    return jf.LinearProblem(0.8, 1.0, 0.0, conditions or jf.initial(1.0), **options)


def nonlinear(**options):
    return jf.NonlinearProblem(0.8, lambda x, y, *_: -y, jf.initial(np.ones(2)), **options)


PROBLEMS = {
    "`NonlinearProblem`: systems, pytrees, mixed orders": nonlinear(),
    "`start`": linear(start=2.0),
    "two-point conditions": linear(jf.Condition(1.0, right=(1,))),
    "inner conditions": linear(jf.Condition(1.0, inner=[(0.5, 0, 1)])),
    "`terms`, `lower_orders`": linear(terms=[(0.3, 1.0)]),
    "`breaks`": linear(breaks=[0.5]),
    "`jumps`": linear(jumps=[(0.5, 1.0)]),
    "`delays`": nonlinear(delays=[0.3]),
    "`Operator`": jf.LinearProblem(jf.Operator.tempered(0.5, 1.0), 1.0, 0.0, jf.initial(1.0)),
    "[`TwoSided`](two_sided.md)": jf.LinearProblem(jf.TwoSided(1.5), 0, 1, jf.dirichlet(0, 0)),
    "`events`": linear(events=[jf.Event(lambda x, y: y - 0.5)]),
    "`noise`": nonlinear(noise=jf.Noise(1.0, increments=np.ones((4, 2)))),
    "`mass`": nonlinear(mass=[1.0, 2.0]),
    "`preconditioner`": nonlinear(preconditioner=lambda weight, r: r),
}


def manual():
    page = (processes.ROOT / "docs/methods.md").read_text(encoding="utf-8")
    table = page[page.index("| option |") :].partition("\n\n")[0]
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in table.split("\n")
    )
    assert header[1:] == list(METHODS)
    return {option: cells for option, *cells in rows}


def test_the_table_lists_these_options():
    assert list(manual()) == list(PROBLEMS)


@pytest.mark.parametrize("option", PROBLEMS)
def test_a_method_takes_an_option_or_refuses_it_by_name(option):
    for method, cell in zip(METHODS.values(), manual()[option], strict=True):
        if cell == "–":
            refusal = rf"{type(method).__name__}(\(stiff=False\))? cannot take .*(Use |Drop stiff)"
            with pytest.raises(ValueError, match=refusal):
                jf.solve(PROBLEMS[option], method)
        else:
            assert jax.eval_shape(jf.solve, PROBLEMS[option], method).status.shape == ()
