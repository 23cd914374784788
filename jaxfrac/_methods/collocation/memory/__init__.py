"""The kernel k of y = its initial polynomial + k ∗ z, with a short memory of the past."""
