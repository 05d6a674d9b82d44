"""Tuned numerical code: arrays in, arrays out."""
