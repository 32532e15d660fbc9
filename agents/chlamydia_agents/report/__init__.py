"""From results to a page, with its tables and figures."""
