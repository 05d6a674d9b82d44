"""The assimilation methods. Each supplies `Steps` to the one loop."""
