"""The analyses of the ensemble Kalman filters."""
