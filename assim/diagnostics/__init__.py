"""Scores and summaries of a run."""
