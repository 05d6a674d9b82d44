"""The observation table: its readers, and how it meets a state."""
