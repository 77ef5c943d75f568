"""The default method: Bayesian optimisation guided by an identified model."""
