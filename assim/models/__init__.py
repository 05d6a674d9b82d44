"""The model protocols."""
