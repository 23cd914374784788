"""`Grid` and its operators in space. They are plain JAX functions, and know nothing of the solvers.

axis.py           one axis: its points, and how a field continues past its walls
spectral.py       operators that are diagonal in the box's sines, cosines or Fourier modes
differences.py    finite differences: fractional ones, and diffusion
interpolation.py  values between the points
reading.py        the checks on what a user passes
drawing.py        lines and images
grid.py           the public class
"""
