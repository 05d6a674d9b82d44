"""Simulations and couplers for assim. They use its public names only, as yours would."""
