"""The collocation equations of one cell, and how they are solved."""
