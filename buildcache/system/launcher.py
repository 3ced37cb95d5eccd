"""The interface through which the tracer starts a command, in place of the usual spawn in `process.py`."""

from typing import Protocol


class Launcher(Protocol):
    def spawn(self, argv: list[str], cwd: str, environment: dict[str, str], given: dict[int, int]) -> int:
        """Start the command and return its pid, or return 0 if it must be started in the ordinary way."""

    def finish(self, seconds: float) -> bool | None:
        """Wait up to `seconds`. Return whether the command's processes ended, or None if `spawn` gave 0."""
