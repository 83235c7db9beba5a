"""Plumbing that every layer uses: errors, limits, files, the terminal, and importing users' code."""
