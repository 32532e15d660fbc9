"""The parts of `freeze.py`. Each writes into the working directory."""
