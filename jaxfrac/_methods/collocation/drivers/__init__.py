"""Drivers: the loop of each kind of problem, and its replay for derivatives."""
