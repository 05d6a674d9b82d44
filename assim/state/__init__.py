"""The shape of a state: its variables, coordinates, masks, tiles and distances, and time."""
