"""Particle methods that integrate out or learn a part of the model."""
