"""Decides which source frames count, and when each is shown: cuts, repeats and interlacing."""
