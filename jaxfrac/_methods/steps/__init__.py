"""`FixedSteps`: product integration on equal steps, with or without noise."""
