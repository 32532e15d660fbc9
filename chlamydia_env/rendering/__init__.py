"""Showing an episode, as text, as a picture or in a window."""
