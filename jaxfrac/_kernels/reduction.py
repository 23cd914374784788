"""A discrete system with few states and the frequency response of many modes. It runs in NumPy.

With w = z - 1, the modes of `responses.py` have the transfer function gain + G(w). Here G is the
mean of Σ inflow_k/(w - change_k) and the same sum with conjugate numbers. Sample it at points w_i,
and form the Loewner matrices

    L_ij = (G_i - G_j)/(w_i - w_j),    M_ij = (w_i·G_i - w_j·G_j)/(w_i - w_j),

with i and j from two interlaced sets. For G = C·(wI - A)⁻¹·B they factorise as -O·K and -O·A·K,
where O and K sample the observability and the controllability operators. So with quadrature weights
on the rows and columns, a truncated SVD of L is balanced truncation: see Gosea, Gugercin and
Beattie, SIAM J. Sci. Comput. 44 (2022). The weights here also make the error relative to the gain.

The truncated A is put in Schur's form, which holds multiple poles as well as simple ones. Its poles
are moved inside the unit circle, if they are not there, and C and D are then fitted again.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .poles import CLUSTER, PoleGrid, error_scale
from .rational import real_rows
from .responses import Modes

# The target is this far below the tolerance, since the errors at many frequencies may add up.
MARGIN = 3
_PATIENCE = 4  # After a system within the tolerance, so many more are tried for the target.


class Matrices(NamedTuple):
    """x ← A·x + B·u, with the output C·x + D·u."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray


class _FrequencyResponse(NamedTuple):
    """Samples of a system in the upper half-plane, in order of frequency."""

    w: np.ndarray
    gain: float
    values: np.ndarray  # G
    scale: np.ndarray  # as in `error_scale`


def reduce_modes(modes: Modes, grid: PoleGrid, tol: float) -> tuple[Matrices, float]:
    """The smallest system found within `tol` of the modes, or else the best; and its error."""
    response, target = _sample(modes, grid), tol / MARGIN
    attempts = []
    # Moving a pole into the unit circle spoils the fit, as it does for s^-1.5. The poles then come
    # from samples that lie nearer to the circle, which leave less room for one outside it.
    for steps in (grid.steps, 30 * grid.steps):
        shifted, b, singular_values = _balanced(_sample(modes, grid._replace(steps=steps)))
        # The error is near the first singular value that is dropped, so few sizes need be tried.
        first, last = (max(int(np.sum(singular_values > k * target)), 1) for k in (1e3, 1e-2))
        for size in range(first, min(last + 2, len(b), 2 * len(modes.change)) + 1):
            attempts.append(_refit(shifted[:size, :size], b[:size], response, grid))
            if attempts[-1][1] <= target:
                return attempts[-1]
            # Rounding sets a limit that no number of states lowers, as for a double integrator.
            if len(attempts) > _PATIENCE and attempts[-1 - _PATIENCE][1] <= tol:
                return attempts[-1 - _PATIENCE]
    return min(attempts, key=lambda attempt: attempt[1])


def _sample(modes: Modes, grid: PoleGrid) -> _FrequencyResponse:
    """The response up to Nyquist's frequency, more finely near that and near each resonance."""
    gain, sigma = float(modes.gain), grid.abscissa
    change, inflow = np.asarray(modes.change, complex), np.asarray(modes.inflow, complex)
    low = sigma * np.sinh(np.arange(0.02, np.arcsinh(2 / sigma), 0.04))
    even = sigma + 1j * np.append(low, np.arange(2.05, np.pi, 0.05))
    # These are the resonances that last for more than a step, folded below Nyquist's frequency.
    # Each is the first of its cluster, and only the polynomial's mode comes after the clusters.
    centres = 1 + change[-1 - CLUSTER * grid.resonances : -1 : CLUSTER]
    centres = np.log(centres[abs(centres) > 0.5])
    near = grid.points_near(centres.real + 1j * abs(centres.imag))
    s = np.append(even, near[(near.imag > 0) & (near.imag < np.pi)])
    w = np.expm1(s)[:, None]
    values = np.sum(inflow / (w - change) + inflow.conj() / (w - change.conj()), axis=1) / 2
    # The Loewner matrices cannot resolve a gain far below the largest, whatever the tolerance.
    grid = grid._replace(accuracy=min(grid.accuracy, float(np.finfo(modes.gain.dtype).eps) ** 0.5))
    scale = error_scale(grid, s, gain + values, len(even))
    ranking = np.unique(s.imag, return_index=True)[1]
    scales = np.where(scale, scale, 1)
    return _FrequencyResponse(w[ranking, 0], gain, values[ranking], scales[ranking])


def _balanced(response: _FrequencyResponse) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A and B in coordinates where any leading part is a truncation, and L's singular values."""
    w, _, values, scale = response
    weights = np.sqrt(abs(np.gradient(w)) / (np.pi * scale))
    (wi, gi, qi), (wj, gj, qj) = ([one[k::2] for one in (w, values, weights)] for k in (0, 1))

    def loewner(fi: np.ndarray, fj: np.ndarray) -> np.ndarray:
        """The weighted matrix on the samples and their conjugates, in a basis where it is real."""
        plain, crossed = (
            qi[:, None] * (fi[:, None] - f) / (wi[:, None] - at) * qj
            for f, at in ((fj, wj), (fj.conj(), wj.conj()))
        )
        return real_rows(np.hstack([plain + crossed, 1j * (crossed - plain)])) / 2

    u, singular_values, vt = np.linalg.svd(loewner(gi, gj), full_matrices=False)
    roots = np.sqrt(np.where(singular_values, singular_values, 1))
    a = (u.T @ loewner(wi * gi, wj * gj) @ vt.T) / np.outer(roots, roots)
    return a, u.T @ real_rows(qi * gi) / roots, singular_values


def _refit(
    shifted: np.ndarray, b: np.ndarray, response: _FrequencyResponse, grid: PoleGrid
) -> tuple[Matrices, float]:
    """A stable system with nearly this A - I and this B, and its largest relative error."""
    identity = np.eye(len(b))
    shifted, basis = scipy.linalg.schur(shifted)
    # An integrator's pole is moved inward by less than the run can show.
    largest = 1 - max(grid.accuracy * grid.abscissa / 10, 2e-16)
    # Each 2 × 2 block of Schur's form has equal diagonal entries, so this is its poles' modulus.
    products = np.diag(shifted, 1) * np.diag(shifted, -1)
    moduli = np.sqrt((1 + np.diag(shifted)) ** 2 - np.append(products, 0) - np.append(0, products))
    # A pole outside the unit circle is reflected in it.
    factors = np.where(moduli < largest, 1, largest / np.maximum(moduli, 1) ** 2)
    a, b = factors[:, None] * (identity + shifted), basis.T @ b

    # The error is measured with A as it is stored, since its rounding moves the slowest poles.
    w, gain, values, scale = response
    triangle, unitary = scipy.linalg.rsf2csf(a - identity, identity)
    states, inflow = np.zeros((len(w), len(b)), complex), unitary.conj().T @ b
    for k in reversed(range(len(b))):
        states[:, k] = (inflow[k] + states @ triangle[k]) / (w - triangle[k, k])
    matrix = real_rows(np.column_stack([states @ unitary.T, np.ones(len(w))]) / scale[:, None])
    target, sizes = real_rows((gain + values) / scale), np.linalg.norm(matrix, axis=0)
    sizes = np.where(sizes, sizes, 1)
    outputs = scipy.linalg.lstsq(matrix / sizes, target, cond=1e-15)[0] / sizes
    error = np.hypot(*(matrix @ outputs - target).reshape(2, -1)).max()
    return Matrices(a, b[:, None], outputs[None, :-1], outputs[None, -1:]), float(error)
