"""Controllers: each proposes a cell, and decides on it."""
