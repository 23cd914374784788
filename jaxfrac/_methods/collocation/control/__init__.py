"""Step-size controllers: each proposes a cell, and accepts or rejects it."""
