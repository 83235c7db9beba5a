"""The signals that ask a job to save and stop, as far as this system has them."""

import signal

# SIGUSR1 and SIGUSR2 are Slurm's warnings of a time limit or a pre-emption. SIGBREAK is Windows's Ctrl-Break.
_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGBREAK")
STOP_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
