"""Matrix stepsizes D = γW: the shapes W, the rules for γ, and the certificate."""
