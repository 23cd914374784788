"""Derivatives other than Caputo's, each given by its symbol in the Laplace domain."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._kernels.powers import damped_exp
from .._kernels.quadrature import tanh_sinh
from .._tracing.pytrees import Node
from .._tracing.values import array_module, working_dtype
from .faults import Fault
from .functions import as_function, coefficient_at
from .inputs import Numbers, as_real, show
from .structure import State

_WEIGHT_DENSITY = 32  # of the tanh-sinh rule over the orders; it resolves a peak 0.02 wide
_WEIGHT_CHECK = 1e-5  # on half of its nodes; on all, the error is about the square of that


class Operator(Node):
    r"""A convolution derivative, which stands where `order` does.

    With Y the Laplace transform of y, the equation is

    $$\mathrm{symbol}(s)\,\bigl(Y(s) - y(0)/s\bigr) = \text{the transform of the right-hand side},$$

    so Caputo's derivative up to order 1 is `s**order`. It takes one initial value, and the default
    method. In the named forms, each number may also be an array in y's shape.

    Args:
        symbol: A JAX function of one complex s, real for s > 0. It returns one number, or y's form.
            Its zeros and branch cuts must lie on or near the negative axis, or near 0.

    Examples:
        >>> two_terms = jf.Operator(lambda s: s**0.9 + 2 * s**0.3)
        >>> print(f"{jf.solve(jf.LinearProblem(two_terms, 2.0, 0.0, jf.initial(1.0)))(0.1):.9f}")
        0.831310239
    """

    symbol: Callable[[Array], State]

    def __init__(self, symbol: Callable[[Array], State]) -> None:
        self._set(symbol=as_function("symbol", symbol))

    @classmethod
    def tempered(cls, order: Numbers, rate: Numbers) -> "Operator":
        """Caputo's derivative, with its kernel times exp(-rate·x): s·(s + rate)^(order - 1).

        Args:
            order: Above 0.
            rate: At least 0.

        Examples:
            >>> jf.Operator.tempered(0.6, 0.5)
            Operator.tempered(order=0.6, rate=0.5)
        """
        return cls._named(_tempered, order=order, rate=rate)

    @classmethod
    def distributed(cls, weight: Callable[[Array], Numbers]) -> "Operator":
        """Caputo's derivatives of all orders up to 1, together: ∫ weight(a)·s^a da.

        Args:
            weight: A JAX function of one order a, smooth between 0 and 1.

        Examples:
            >>> jf.Operator.distributed(jnp.ones_like)
            Operator.distributed(weight=<function ones_like>)
        """
        return cls(Partial(_distributed, weight=as_function("weight", weight)))

    @classmethod
    def variable(cls, first: Numbers, last: Numbers, rate: Numbers) -> "Operator":
        """Scarpi's derivative of variable order: s^((first·s + last·rate)/(s + rate)).

        Args:
            first: The order at the start, above 0.
            last: The order that it moves to, as exp(-rate·x).
            rate: At least 0.

        Examples:
            >>> jf.Operator.variable(0.6, 0.8, 2.0)
            Operator.variable(first=0.6, last=0.8, rate=2)
        """
        return cls._named(_variable, first=first, last=last, rate=rate)

    @classmethod
    def atangana_baleanu(cls, order: Numbers) -> "Operator":
        """s^order / ((1 - order)·s^order + order). y jumps at the start, unless rhs is 0 there.

        Args:
            order: Above 0, and at most 1.

        Examples:
            >>> jf.Operator.atangana_baleanu(0.7)
            Operator.atangana_baleanu(order=0.7)
        """
        return cls._named(_atangana_baleanu, order=order)

    @classmethod
    def caputo_fabrizio(cls, order: Numbers) -> "Operator":
        """s / ((1 - order)·s + order). y jumps at the start, unless rhs is 0 there.

        Args:
            order: Above 0, and at most 1.

        Examples:
            >>> jf.Operator.caputo_fabrizio(0.6)
            Operator.caputo_fabrizio(order=0.6)
        """
        return cls._named(_caputo_fabrizio, order=order)

    @classmethod
    def _named(cls, form: Callable[..., Array], **numbers: Numbers) -> "Operator":
        return cls(Partial(form, **{name: as_real(name, one) for name, one in numbers.items()}))

    def _form(self) -> tuple[Callable[..., Array] | None, dict[str, PyTree]]:
        """The named form that it is, if any, and its arguments."""
        if isinstance(self.symbol, Partial) and self.symbol.func in _FORMS:
            return self.symbol.func, self.symbol.keywords
        return None, {"symbol": self.symbol}

    def _may_be_bounded(self) -> bool:
        return self._form()[0] not in (_tempered, _distributed, _variable)

    def _is_variable(self) -> bool:
        return self._form()[0] is _variable

    def __repr__(self) -> str:
        form, arguments = self._form()
        texts = ", ".join(f"{name}={show(value)}" for name, value in arguments.items())
        return f"Operator{'.' + form.__name__[1:] if form else ''}({texts})"

    def _faults(self) -> list[Fault]:
        form, arguments = self._form()
        if form is _distributed:
            weights = _order_quadrature(arguments["weight"])[1]
            is_unresolved = (
                jnp.abs(weights[::2].sum() - weights[1::2].sum())
                > _WEIGHT_CHECK * jnp.abs(weights).sum()
            )
            return [Fault(is_unresolved, lambda: _UNRESOLVED_WEIGHT)]
        highest = 1 if form in (_atangana_baleanu, _caputo_fabrizio) else jnp.inf

        def fault(name: str, value: Array) -> Fault:
            is_valid = (value >= 0) if name == "rate" else (value > 0) & (value <= highest)
            wanted = (
                "at least 0" if name == "rate" else "above 0" + " and at most 1" * (highest == 1)
            )
            is_valid &= array_module(value).isfinite(value)
            return Fault(~is_valid.all(), lambda: f"In {self}, {name} must be finite and {wanted}.")

        return [fault(*pair) for pair in arguments.items()] if form else []


_UNRESOLVED_WEIGHT = (
    "weight has a jump, a kink or a narrow peak, which the rule over the orders cannot follow. Sum "
    "each smooth piece by your own rule, as in Operator(lambda s: weights @ s**orders)."
)


def _tempered(s: Array, order: Array, rate: Array) -> Array:
    return s * (s + rate) ** (order - 1)


def _order_quadrature(weight: Callable[[Array], Numbers]) -> tuple[Array, Array]:
    """The orders of a quadrature rule, and the weight that each gets."""
    rule = tanh_sinh(_WEIGHT_DENSITY, 1e-30)
    orders = jnp.asarray(np.exp(rule.log_nodes).clip(0, 1 - np.finfo(working_dtype()).epsneg))
    return orders, rule.weights * jax.vmap(lambda a: coefficient_at("weight", weight, a))(orders)


def _distributed(s: Array, weight: Callable[[Array], Numbers]) -> Array:
    orders, weights = _order_quadrature(weight)
    logs = jnp.log(s)
    return jnp.sum(
        weights
        * jnp.exp(orders * logs.real)
        * jax.lax.complex(*damped_exp(0 * orders, orders * logs.imag))
    )


def _variable(s: Array, first: Array, last: Array, rate: Array) -> Array:
    return s ** (first + (last - first) * rate / (s + rate))


def _atangana_baleanu(s: Array, order: Array) -> Array:
    return 1 / (1 - order + order * s**-order)


def _caputo_fabrizio(s: Array, order: Array) -> Array:
    return 1 / (1 - order + order / s)


_FORMS = (_tempered, _distributed, _variable, _atangana_baleanu, _caputo_fabrizio)
