"""The paper's figures and tables, from exact results."""
