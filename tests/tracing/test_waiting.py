"""A long call says on a terminal what it is waiting for."""

import io
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf
from jaxfrac._tracing import waiting


class Stream(io.StringIO):
    is_terminal = True

    def isatty(self):
        return self.is_terminal


def slow_model(x, slope):
    time.sleep(0.3)
    return slope * jnp.asarray(x)


@pytest.mark.parametrize(
    ("is_terminal", "transform", "is_shown"),
    [(True, lambda fn: fn, True), (False, lambda fn: fn, False), (True, jax.jit, False)],
    ids=["terminal", "pipe", "jit"],
)
def test_a_long_wait_shows_on_a_terminal_alone(is_terminal, transform, is_shown, monkeypatch):
    stream = Stream()
    stream.is_terminal = is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 0.01)
    transform(lambda y: jf.fit(slow_model, [1, 2, 3], y, {"slope": 1}))(np.array([2.0, 4, 7]))
    text = stream.getvalue()
    assert ("jaxfrac: fitting" in text and text.endswith("\r\x1b[K")) if is_shown else not text
