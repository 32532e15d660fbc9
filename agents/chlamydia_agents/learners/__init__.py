"""The algorithms, and the settings that they are trained with."""
