"""Derivatives other than Caputo's, each given by its symbol in the Laplace domain."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._kernels.powers import damped_exp
from .._kernels.quadrature import tanh_sinh
from .._tracing.pytrees import Node, all_finite
from .._tracing.values import working_dtype
from .faults import Fault, fault_if
from .functions import as_function, sample
from .inputs import Numbers, as_real, show_call
from .structure import State

# The tanh-sinh rule over the orders has a step of 1/32. It resolves a peak 0.02 wide in the weight.
_WEIGHT_DENSITY = 32
# The rule is checked against itself at twice the step, and may differ by this relative amount. Its
# own error is then about the square of that.
_WEIGHT_TOL = 1e-5


class Operator(Node):
    r"""A convolution derivative, which stands where `order` does.

    With Y the Laplace transform of y, the equation is

    $$\mathrm{symbol}(s)\,\bigl(Y(s) - y(0)/s\bigr) = \text{the transform of the right-hand side},$$

    so Caputo's derivative up to order 1 is `s**order`. A problem with an operator takes one
    initial value, and needs the default method. In the named forms, such as `tempered`, each number
    may also be an array in y's shape.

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
            order: The order of the derivative, above 0.
            rate: The rate at which the kernel decays, at least 0.

        Returns:
            The operator with that symbol, to pass as a problem's `order`.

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

        Returns:
            The operator with that symbol, to pass as a problem's `order`.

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
            last: The order as x → ∞, above 0.
            rate: The order moves from `first` to `last` as exp(-rate·x). It is at least 0.

        Returns:
            The operator with that symbol, to pass as a problem's `order`.

        Examples:
            >>> jf.Operator.variable(0.6, 0.8, 2.0)
            Operator.variable(first=0.6, last=0.8, rate=2)
        """
        return cls._named(_variable, first=first, last=last, rate=rate)

    @classmethod
    def atangana_baleanu(cls, order: Numbers) -> "Operator":
        """Atangana and Baleanu's derivative: s^order / ((1 - order)·s^order + order).

        y jumps at the start, unless rhs is 0 there.

        Args:
            order: The order of the derivative, above 0 and at most 1.

        Returns:
            The operator with that symbol, to pass as a problem's `order`.

        Examples:
            >>> jf.Operator.atangana_baleanu(0.7)
            Operator.atangana_baleanu(order=0.7)
        """
        return cls._named(_atangana_baleanu, order=order)

    @classmethod
    def caputo_fabrizio(cls, order: Numbers) -> "Operator":
        """Caputo and Fabrizio's derivative: s / ((1 - order)·s + order).

        y jumps at the start, unless rhs is 0 there.

        Args:
            order: The order of the derivative, above 0 and at most 1.

        Returns:
            The operator with that symbol, to pass as a problem's `order`.

        Examples:
            >>> jf.Operator.caputo_fabrizio(0.6)
            Operator.caputo_fabrizio(order=0.6)
        """
        return cls._named(_caputo_fabrizio, order=order)

    @classmethod
    def _named(cls, form: Callable[..., Array], **numbers: Numbers) -> "Operator":
        return cls(Partial(form, **{name: as_real(name, one) for name, one in numbers.items()}))

    def _form(self) -> tuple[Callable[..., Array] | None, dict[str, PyTree]]:
        """The function behind a named form, or None for a user's symbol; and the arguments."""
        if isinstance(self.symbol, Partial) and self.symbol.func in _FORMS:
            return self.symbol.func, self.symbol.keywords
        return None, {"symbol": self.symbol}

    def _may_be_bounded(self) -> bool:
        """Whether the symbol may stay bounded as s → ∞, in which case y jumps at the start."""
        return self._form()[0] not in (_tempered, _distributed, _variable)

    def _is_variable(self) -> bool:
        return self._form()[0] is _variable

    def __repr__(self) -> str:
        form, arguments = self._form()
        return show_call(f"Operator.{form.__name__[1:]}" if form else "Operator", arguments)

    def _faults(self) -> Iterator[Fault]:
        """The faults in a named form's arguments. The method checks the symbol itself."""
        form, arguments = self._form()
        if form is _distributed:
            weights = _order_quadrature(arguments["weight"])[1]
            error = jnp.abs(weights[::2].sum() - weights[1::2].sum())
            yield fault_if(error > _WEIGHT_TOL * jnp.abs(weights).sum(), _UNRESOLVED_WEIGHT)
        elif form:
            for name, value in arguments.items():
                if name == "rate":
                    in_range, wanted = value >= 0, "at least 0"
                elif self._may_be_bounded():
                    in_range, wanted = (value > 0) & (value <= 1), "above 0 and at most 1"
                else:
                    in_range, wanted = value > 0, "above 0"
                template = f"In {{operator}}, {name} must be finite and {wanted}."
                yield fault_if(~(in_range.all() & all_finite(value)), template, operator=self)


_UNRESOLVED_WEIGHT = (
    "weight has a jump, a kink or a narrow peak, which the rule over the orders cannot follow. Sum "
    "each smooth piece by your own rule, as in Operator(lambda s: weights @ s**orders)."
)


def _tempered(s: Array, order: Array, rate: Array) -> Array:
    return s * (s + rate) ** (order - 1)


def _order_quadrature(weight: Callable[[Array], Numbers]) -> tuple[Array, Array]:
    """The nodes aⱼ and weights wⱼ for which ∫₀¹ weight(a)·f(a) da ≈ Σ wⱼ·f(aⱼ)."""
    rule = tanh_sinh(_WEIGHT_DENSITY, 1e-30)
    orders = jnp.asarray(np.exp(rule.log_nodes).clip(0, 1 - np.finfo(working_dtype()).epsneg))
    return orders, rule.weights * sample("weight", weight, orders)


def _distributed(s: Array, weight: Callable[[Array], Numbers]) -> Array:
    """Σ wⱼ·s^aⱼ, with each power as its modulus times its phase."""
    orders, weights = _order_quadrature(weight)
    logs = jnp.log(s)
    phases = jax.lax.complex(*damped_exp(0 * orders, orders * logs.imag))
    return jnp.sum(weights * jnp.exp(orders * logs.real) * phases)


def _variable(s: Array, first: Array, last: Array, rate: Array) -> Array:
    return s ** (first + (last - first) * rate / (s + rate))


def _atangana_baleanu(s: Array, order: Array) -> Array:
    return 1 / (1 - order + order * s**-order)


def _caputo_fabrizio(s: Array, order: Array) -> Array:
    return 1 / (1 - order + order / s)


_FORMS = (_tempered, _distributed, _variable, _atangana_baleanu, _caputo_fabrizio)
