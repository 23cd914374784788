"""The promises that the package makes as a whole."""

import ast
import collections
import importlib.util
import inspect
import re
from typing import Any

import jaxfrac as jf
from tests import processes

# Programs rely on these. Add to them; never change or remove.
SIGNATURES = {
    "Adaptive": "(tol=None, *, max_cells=None, on_inaccurate='keep', stiff=None)",
    "CardinalSplines": "(degree, cells, *, points_per_cell=2, solver='lstsq', include_end=True, "
    "max_degree=None, max_cells=None, tol=None)",
    "CardinalSplines.from_step": "(degree, step, **options)",
    "Condition": "(value, left=(), right=(), inner=())",
    "Event": "(when, *, reset=None, direction=0, stop=False, max_count=100)",
    "Filter": "(transfer, step, *, hold=False, max_steps=1000000, tol=None, resonances=None)",
    "Filter.advance": "(self, state, sample)",
    "Filter.init": "(self, like=0.0)",
    "Filter.state_space": "(self)",
    "Fit.intervals": "(self, level=0.95)",
    "Fit.plot": "(self, axes=None)",
    "Fit.predict": "(self, x, band=False)",
    "Fit.summary": "(self)",
    "Fit.to_pandas": "(self)",
    "FixedSteps": "(steps, *, rule='pece', keep=None, tol=None)",
    "Graded": "(*, nodes=32, layers=0, cells=None, tol=None, on_inaccurate='keep')",
    "Grid": "(shape, length=1.0, *, start=0.0, boundary='dirichlet')",
    "Grid.at": "(self, u, points)",
    "Grid.derivative": "(self, u, order=1.0, axis=0, left=1.0, right=0.0)",
    "Grid.diffusion": "(self, u, diffusivity)",
    "Grid.integrate": "(self, u)",
    "Grid.laplacian": "(self, u, order=2.0, kind='spectral')",
    "Grid.plot": "(self, u, axes=None)",
    "Grid.preconditioner": "(self, diffusivity, order=2.0)",
    "LinearProblem": "(order, f, g, conditions, *, length=1.0, terms=(), breaks=(), "
    "start=0.0, jumps=(), events=())",
    "Noise": "(scale, key=None, *, increments=None, hurst=0.5, channels=None)",
    "NonlinearProblem": "(order, rhs, conditions, *, length=1.0, lower_orders=(), breaks=(), "
    "guess=None, start=0.0, jumps=(), delays=(), history=None, bandwidth=None, noise=None, "
    "events=(), mass=None, preconditioner=None)",
    "Operator": "(symbol)",
    "Operator.atangana_baleanu": "(order)",
    "Operator.caputo_fabrizio": "(order)",
    "Operator.distributed": "(weight)",
    "Operator.tempered": "(order, rate)",
    "Operator.variable": "(first, last, rate)",
    "Response.plot": "(self, axes=None)",
    "Solution.derivative": "(self, x, order=1)",
    "Solution.integral": "(self, x, order=1)",
    "Solution.plot": "(self, axes=None)",
    "Stepper": "(order, rhs, step, *, rule='pece', max_steps=1000000, memory_tol=None, "
    "preconditioner=None)",
    "Stepper.advance": "(self, state, *inputs)",
    "Stepper.init": "(self, *initial_values, start=0.0)",
    "Study.plot": "(self, axes=None, *, value=None)",
    "Study.to_pandas": "(self)",
    "Study.to_xarray": "(self)",
    "TwoSided": "(order, left=0.5, right=0.5)",
    "TwoSided.riesz": "(order)",
    "adapt": "(problem, tol=None)",
    "assemble": "(problem, method)",
    "caputo": "(fn, order, x, *, max_order=2, start=0.0, breaks=(), kind='caputo')",
    "differintegral": "(x, y, order, *, kind='caputo', degree=3)",
    "dirichlet": "(left, right)",
    "fit": "(model, x, y, init, *, bounds=None, fixed=None, sigma=None, absolute_sigma=False, "
    "optimizer=None, starts=1, max_steps=None, loss='linear', f_scale=1.0, "
    "priors=None, progress=None)",
    "initial": "(y0, *derivatives)",
    "inverse_laplace": "(transform, x)",
    "mittag_leffler": "(z, alpha, beta=1.0)",
    "respond": "(transfer, x, u, *, hold=False, delay=0.0)",
    "solve": "(problem, method=None)",
    "splines.bspline": "(x, degree, derivative=0)",
    "splines.caputo_bspline": "(x, degree, order, shift=0)",
    "splines.schoenberg": "(fn, degree, cells, length=1.0)",
    "sweep": "(fn, params, *, static=(), grid=True, chunk=None, devices=None, progress=None)",
}
LAYERS = ["_tracing", "_kernels", "_types", "_grids", "_methods", "_solvers", "_workflows"]
METHODS = {"collocation", "sinc", "splines", "steps"}


def bare_signature(name):
    signature = inspect.signature(eval(name, vars(jf)))
    parameters = [one.replace(annotation=one.empty) for one in signature.parameters.values()]
    return str(inspect.Signature(parameters))


def test_the_exported_names_and_signatures():
    names = {name.split(".")[0] for name in SIGNATURES} | {
        "AccuracyWarning",
        "SolveError",
        "Status",
    }
    assert set(jf.__all__) == names == {name for name in dir(jf) if not name.startswith("_")}
    assert {name: bare_signature(name) for name in SIGNATURES} == SIGNATURES
    assert [status.name for status in sorted(jf.Status)] == [
        "OK",
        "INACCURATE",
        "INVALID",
        "SINGULAR",
        "NOT_CONVERGED",
    ]
    assert re.fullmatch(r"\d+\.\d+\.\d+", jf.__version__)


def test_imports_point_one_way():
    edges = []
    for path in (processes.ROOT / "jaxfrac").glob("_*/**/*.py"):
        source = path.relative_to(processes.ROOT).parent.parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                name = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), ".".join(source)
                )
                edges += [(source, name.split("."))] * name.startswith("jaxfrac")
    assert len(edges) > 100
    for source, target in edges:
        assert LAYERS.index(target[1]) <= LAYERS.index(source[1]), (source, target)
        assert target[1] != "_grids" or source[1] == "_grids", source
        assert len({*source[2:3], *target[2:3]} & METHODS) < 2, source


def test_each_part_of_the_engine_uses_only_those_before_it():
    parts = ["memory", "cell", "error", "control", "drivers", "nonstiff"]
    for k, part in enumerate(parts):
        paths = list((processes.ROOT / "jaxfrac/_methods/collocation" / part).glob("*.py"))
        used = {name for path in paths for name in re.findall(r"from \.\.(\w+)", path.read_text())}
        assert "mesh" in used
        assert not used & set(parts[k:])


def test_importing_is_light_and_changes_no_setting():
    script = """
        import sys, jax
        before = dict(jax.config.values)
        import jaxfrac
        print([name for name in before if jax.config.values[name] != before[name]])
        print([name for name in ("pandas", "matplotlib", "optax", "tqdm") if name in sys.modules])
    """
    assert processes.finish(processes.start(script)).split() == ["[]", "[]"]


def test_a_jax_that_drops_a_shim_or_an_option_breaks_neither_import_nor_a_solve():
    script = """
        import warnings, jax, jaxlib
        from jax.extend import core
        from jax.interpreters import batching
        warnings.simplefilter("error")
        jaxlib.__version__ = "0.99.1rc1"
        for name in ("primitive_batchers", "axis_primitive_batchers"):
            vars(batching).pop(name, None)
        if hasattr(core.Jaxpr, "consts"):  # Then the other name is only an alias.
            vars(core).pop("ClosedJaxpr", None)

        def jit(fn, *, compiler_options=None, real=jax.jit, **others):
            if compiler_options:  # XLA itself refuses the name that this gives to one of them.
                print(len(compiler_options))
                items = compiler_options.items()
                compiler_options = {name.replace("passes", "passes_0"): v for name, v in items}
            return real(fn, compiler_options=compiler_options, **others)

        jax.jit = jit
        import jaxfrac as jf
        problem = jf.LinearProblem(1.0, 1.0, 0.0, jf.initial(1.0))
        print(f"{jf.solve(problem, jf.Graded(nodes=16))(1.0):.4f}")
    """
    first_options, *later_options, y = processes.finish(processes.start(script)).split()
    assert (first_options, set(later_options), y) == ("2", {"1"}, "0.3679")


def test_every_public_argument_has_a_type_and_an_explanation():
    for name in SIGNATURES:
        item = eval(name, vars(jf))
        for parameter in inspect.signature(item).parameters.values():
            if parameter.name != "self":
                assert parameter.annotation is not parameter.empty, (name, parameter)
                assert parameter.annotation is not Any or parameter.name == "options", name
                assert f"{parameter.name}: " in item.__doc__, (name, parameter)
        assert ">>>" in item.__doc__, name


def test_every_public_function_and_method_says_what_it_returns():
    items = {name: eval(name, vars(jf)) for name in [*SIGNATURES, "Solution.__call__"]}
    functions = {name: item for name, item in items.items() if not inspect.isclass(item)}
    assert {"solve", "Operator.tempered", "Fit.summary"} <= set(functions)
    assert [name for name, item in functions.items() if "Returns:" not in item.__doc__] == []


def test_no_two_classes_share_a_name():
    paths = collections.defaultdict(list)
    for path in (processes.ROOT / "jaxfrac").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                paths[node.name].append(str(path.relative_to(processes.ROOT)))
    assert paths["Solution"]
    assert {name: found for name, found in paths.items() if len(found) > 1} == {}
