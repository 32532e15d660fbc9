"""From results to a page, with its figures and exported files."""
