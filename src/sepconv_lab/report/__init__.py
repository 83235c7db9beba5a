"""Statistics, tables and plots from run folders."""
