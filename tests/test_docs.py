"""Every example runs. In a page, the comments after each `print` are all that it prints."""

import contextlib
import doctest
import io
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import jaxfrac as jf
from tests import processes

pytestmark = pytest.mark.slow

PAGES = [processes.ROOT / "README.md", *sorted((processes.ROOT / "docs").glob("*.md"))]
SCRIPTS = {
    page.name: "\n".join(blocks)
    for page in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}
PREAMBLE = """
import jax, jax.numpy as jnp, numpy as np, jaxfrac as jf
jax.config.update("jax_enable_x64", True)
"""
PUBLIC = [getattr(jf, name) for name in jf.__all__] + [
    getattr(jf.splines, name) for name in jf.splines.__all__
]
DOCTESTS = [
    test
    for item in PUBLIC
    for test in doctest.DocTestFinder().find(item, globs={"jax": jax, "jnp": jnp, "jf": jf})
    if test.examples
]


def expected_lines(script):
    """The comment on the line of a `print`, or else those on the lines below it."""
    pairs = re.findall(r"print\(.*\)(?:  # (.*)|((?:\n# .*)+))", script)
    return [line for beside, below in pairs for line in below.split("\n# ")[1:] or [beside]]


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_pages_examples_print_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = SCRIPTS[name] if name == "README.md" else PREAMBLE + SCRIPTS[name]
    if "cache_dir" in script:  # It changes a global setting.
        printed = processes.finish(processes.start(script))
        assert any((tmp_path / "jax-cache").iterdir())
    else:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(script, {})
        plt.close("all")
        printed = output.getvalue()
    assert printed.splitlines() == expected_lines(script) != []


@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_a_docstrings_example(test):
    failed = doctest.DocTestRunner().run(test).failed
    plt.close("all")
    assert not failed
