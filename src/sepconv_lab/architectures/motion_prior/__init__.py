"""The motion prior."""
