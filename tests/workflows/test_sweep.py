import socket
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxfrac as jf
from tests import oracles, processes

A, B = np.arange(7.0), np.array([10, 20, 30])


def test_a_grid_has_one_axis_per_name_in_the_order_given():
    study = jf.sweep(
        lambda b, a: {"sum": a + b, "pair": jnp.array([a, b])}, {"b": B, "a": A}, chunk=4
    )
    assert study.names == ("b", "a")
    np.testing.assert_array_equal(study.values["sum"], B[:, None] + A)
    table = study.to_pandas()
    assert list(table) == ["b", "a", "pair[0]", "pair[1]", "sum", "status"]
    assert (table["sum"] == table.a + table.b).all()
    assert (table.status == "OK").all()


def test_zipped_lists_compile_once_per_static_value(caplog):
    seen = []

    def fn(a, kind):
        seen.append(kind)
        return {"double": 2 * a, "negate": -a}[kind]

    kinds = ["double", "negate", "double", "double", "negate", "double", "double"]
    with jax.log_compiles():
        study = jf.sweep(fn, {"a": A, "kind": kinds}, static=["kind"], grid=False, chunk=2)
    assert study.values.tolist() == [0, -1, 4, 6, -4, 10, 12]
    assert seen == ["double", "negate"]
    assert sum("Compiling jit(_evaluate)" in record.message for record in caplog.records) == 2


@pytest.mark.slow
def test_statuses_and_solutions_survive_methods_of_different_sizes():
    def fn(order, method):
        solution = jf.solve(jf.LinearProblem(order, 1, 0, jf.initial(1)), method)
        return solution(1.0), solution

    methods = [jf.Graded(), jf.Graded(nodes=6), jf.CardinalSplines(3, 8)]
    study = jf.sweep(fn, {"order": [0.5, -1], "method": methods}, static=["method"])
    assert study.status.tolist() == [[0, 1, 0], [2, 2, 2]]
    values, solutions = study.values
    assert values[0, 0] == pytest.approx(oracles.relaxation(1, 0.5, 1)[0])
    np.testing.assert_allclose(solutions(1.0), values, rtol=1e-12)
    assert list(study.to_pandas()) == [
        "order",
        "method",
        "value",
        "residual",
        "error_estimate",
        "status",
    ]


def test_a_sweep_of_fits():
    x = np.linspace(0, 1, 9)

    def fn(truth):
        return jf.fit(lambda x, rate: jnp.exp(rate * x), x, jnp.exp(truth * x), {"rate": 0.0})

    study = jf.sweep(fn, {"truth": [-1, 0.5, np.nan]})
    assert study.status.tolist() == [jf.Status.OK, jf.Status.OK, jf.Status.INVALID]
    np.testing.assert_allclose(study.to_pandas().rate, [-1, 0.5, np.nan])


def test_a_nan_without_a_solution_is_not_reported_ok():
    assert jf.sweep(lambda a: jnp.log(a), {"a": [1, -1.0]}).status.tolist() == [0, 2]


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False)])
def test_the_progress_bar(progress, shown, capsys):
    jf.sweep(lambda a: a, {"a": A}, progress=progress)
    assert ("7/7" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("params", "options", "words"),
    [
        ({}, {}, "params must be a dict"),
        ({"a": []}, {}, "not empty"),
        ({"a": 1.0}, {}, "1-D"),
        ({"a": A, "b": B}, {"grid": False}, "equal lengths"),
        ({"a": A}, {"static": ["c"]}, "static names 'c'"),
        ({"a": A}, {"chunk": 0}, "chunk=0"),
        ({"a": np.zeros(10**5), "b": np.zeros(10**5)}, {}, "past the limit"),
        ({"a": np.zeros(10**4), "b": np.zeros(10**3)}, {}, "GiB"),
        ({"a": A, "b": B}, {"static": ["b"]}, "same structure and shapes"),
    ],
)
def test_a_bad_study_is_refused_at_once(params, options, words):
    with pytest.raises(ValueError, match=words):
        jf.sweep(lambda a, b=0: a * np.ones(b if isinstance(b, int) else 1000), params, **options)


def test_sweep_says_that_it_runs_outside_jit():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda: jf.sweep(lambda a: a, {"a": A}))()


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_a_sweep_runs_under_the_callers_mesh_and_leaves_it_set(kind):
    with jax.set_mesh(jax.make_mesh((1,), ("data",), axis_types=(kind,))):
        np.testing.assert_array_equal(jf.sweep(lambda a: a, {"a": A}).values, A)
        assert jax.sharding.get_abstract_mesh().axis_names == ("data",)


def test_no_stderr_is_needed(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    np.testing.assert_array_equal(jf.sweep(lambda a: a, {"a": A}, progress=True).values, A)


def test_a_missing_extra_is_named(monkeypatch):
    study = jf.sweep(lambda a: a, {"a": A})
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"jaxfrac\[pandas\]"):
        study.to_pandas()


@pytest.mark.slow
def test_an_interrupt_stops_a_long_sweep():
    script = """
        import os, signal, threading, jax, numpy as np, jaxfrac as jf
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def slow(a):
            threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
            return jax.lax.fori_loop(0, 10_000, lambda _, y: jax.numpy.cos(y), a)
        try:
            jf.sweep(slow, {"a": np.zeros(10**7)})
        except KeyboardInterrupt:
            print("stopped")
    """
    assert processes.finish(processes.start(script)) == "stopped"


@pytest.mark.slow
def test_two_hosts_with_two_devices_each_give_one_devices_values():
    script = """
        import sys, jax, numpy as np, jaxfrac as jf
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_num_cpu_devices", 2)
        address = "127.0.0.1:" + sys.argv[1]
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address,
                                   cluster_detection_method="deactivate")
        weights = jax.numpy.array([0.25, 0.75])
        def fn(order):
            solution = jf.solve(jf.LinearProblem(order, 1, 0, jf.initial(1, 0)))
            return solution(1.0) * weights.sum(), solution
        study = jf.sweep(fn, {"order": np.linspace(-0.1, 1.9, 11)}, chunk=8)
        print("result", jax.device_count(), *study.values[0])
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    hosts = [processes.start(script, port, host) for host in (0, 1)]
    alone = [
        jf.solve(jf.LinearProblem(a, 1, 0, jf.initial(1, 0)))(1.0)
        for a in np.linspace(0.1, 1.9, 10)
    ]
    try:
        for host in hosts:
            devices, *values = map(float, processes.finish(host).split("result")[1].split())
            assert devices == 4
            np.testing.assert_allclose(values, [np.nan, *alone], rtol=1e-12)
    finally:
        for host in hosts:
            host.kill()


@pytest.mark.parametrize("new_key", [jax.random.key, jax.random.PRNGKey])
def test_an_axis_of_random_keys(new_key):
    keys = jax.random.split(new_key(0), 3)
    study = jf.sweep(lambda key: jax.random.normal(key), {"key": keys})
    np.testing.assert_allclose(study.values, [jax.random.normal(key) for key in keys])
    assert study.to_pandas().key.tolist() == [0, 1, 2]


def test_an_integer_that_would_wrap_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="2147483653.*does not fit"):
        jf.sweep(lambda n: n, {"n": [2**31 + 5]})


def test_kept_solutions_store_no_spare_capacity():
    def relax(rate):
        return jf.solve(jf.LinearProblem(0.5, rate, 0, jf.initial(1)))

    rates = np.array([0.5, 1.0, 1.5, 300.0])
    solutions = jf.sweep(relax, {"rate": rates}, chunk=2).values
    exact = [oracles.relaxation(1, 0.5, rate)[0] for rate in rates]
    np.testing.assert_allclose(solutions(1.0), exact, atol=1e-10)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(solutions)) < 4 * 20_000


@pytest.mark.parametrize("lines", [3, 12])
def test_the_plot_is_lines_or_a_map_and_marks_failures(lines):
    grid = {"a": np.linspace(-1, 1, 20), "b": np.arange(1.0, lines + 1)}
    axes = jf.sweep(lambda a, b: {"root": b * jnp.sqrt(a)}, grid).plot()
    plt.close(axes.figure)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", "root" if lines == 3 else "b")
    assert axes.lines[-1].get_label() == "failed"
    assert len(axes.lines[-1].get_xdata()) == 10 * lines


def test_to_xarray_labels_the_axes():
    data = jf.sweep(lambda a, b: {"pair": jnp.array([a, b])}, {"a": A, "b": B}).to_xarray()
    assert data.pair.sel(a=2, b=30).values.tolist() == [2, 30]
    assert data.status.dims == ("a", "b")


def test_to_xarray_refuses_a_parameter_that_would_hide_the_statuses():
    with pytest.raises(ValueError, match="status"):
        jf.sweep(lambda status: 2 * status, {"status": A}).to_xarray()
