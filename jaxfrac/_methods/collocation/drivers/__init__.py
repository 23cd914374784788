"""Drivers: each solves a whole interval on frozen inputs, and replays that for derivatives."""
