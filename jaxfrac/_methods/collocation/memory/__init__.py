"""The kernel k of the Volterra form y = initial polynomial + k ∗ z, and its history term."""
