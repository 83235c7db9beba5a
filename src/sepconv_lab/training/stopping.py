"""Signals that ask a training to stop. It stops between steps, or wherever it is if no step comes in time."""

import signal
import threading
import time
from types import FrameType
from typing import Any

from sepconv_lab.utils.signals import STOP_SIGNALS

_LEAST_PATIENCE_SECONDS = 5  # Docker kills after 10.
_PATIENCE_IN_STEPS = 3
_PATIENCE_OF_SEVERAL_SECONDS = 60  # Processes that stop together save exactly, so that is worth waiting for.


class Stopped(SystemExit):
    """Training was told to stop. A SystemExit, so that it ends a sweep too."""


class StopSignals:
    def __init__(self) -> None:
        self.received = 0
        self.handlers: dict[int, Any] = {}
        self._least_patience: float = _LEAST_PATIENCE_SECONDS
        self._step_began = time.monotonic()
        self._step_seconds = 0.0
        self._is_overdue = False
        self._timer: threading.Timer | None = None
        if threading.current_thread() is threading.main_thread():
            # Taken now, since Lightning installs its own when fitting starts.
            self.handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}

    def listen(self, processes: int) -> None:
        if processes > 1:
            self._least_patience = _PATIENCE_OF_SEVERAL_SECONDS
        for number, handler in self.handlers.items():
            if handler != signal.SIG_IGN:
                signal.signal(number, self._receive)

    def restore(self) -> None:
        self.hold()
        for number, handler in self.handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def note_step(self) -> None:
        now = time.monotonic()
        self._step_seconds = now - self._step_began
        self._step_began = now
        if self.received:
            self._wait_for_a_step()

    def hold(self) -> None:
        """Nothing may interrupt what comes next, such as a save."""
        if self._timer:
            self._timer.cancel()
        self._is_overdue = False

    def pass_on(self, number: int) -> None:
        """The signal now does what it would have done."""
        self.received = 0
        handler = self.handlers.get(number)
        if not callable(handler) or handler is signal.default_int_handler:
            raise Stopped(128 + number)
        handler(number, None)  # A launcher's, which may requeue the job or let it run on until it is killed.

    def _receive(self, number: int, _frame: FrameType | None) -> None:
        if self._is_overdue:
            self._is_overdue = False
            raise Stopped(128 + self.received)
        if not self.received:  # It often comes twice: to the whole group, and again from a parent.
            self.received = number
            self._wait_for_a_step()

    def _wait_for_a_step(self) -> None:
        self.hold()
        self._timer = threading.Timer(max(self._least_patience, _PATIENCE_IN_STEPS * self._step_seconds), self._insist)
        self._timer.daemon = True
        self._timer.start()

    def _insist(self) -> None:
        self._is_overdue = True
        if hasattr(signal, "pthread_kill"):  # Only a signal to that very thread ends its wait.
            signal.pthread_kill(threading.main_thread().ident or 0, self.received)
        else:
            signal.raise_signal(self.received)
