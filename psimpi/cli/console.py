"""The program's output: progress goes to stdout, and warnings and errors to stderr."""

import io
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO


@dataclass(frozen=True)
class Console:
    """Prints on the one rank that `speaks`, so that callers need not ask which rank they are."""

    speaks: bool

    def say(self, line: str) -> None:
        """Print a line on stdout."""
        self.write(line + "\n")

    def warn(self, sentence: str) -> None:
        """Print a warning."""
        self._emit(sys.stderr, f"psimpi: warning: {sentence}\n")

    def fail(self, message: str) -> None:
        """Print the error that ends the run."""
        self._emit(sys.stderr, f"psimpi: error: {message}\n")

    def write(self, text: str) -> None:
        """Put `text` on stdout at once, as it is."""
        self._emit(sys.stdout, text)

    def _emit(self, stream: TextIO | None, text: str) -> None:
        if not self.speaks or stream is None:
            return
        try:
            stream.write(text)
            stream.flush()
        except OSError:
            # A closed pipe (`| head`) or a full disk under the log must not end the run.
            # Redirect to the null device, or Python fails to flush the buffer at exit.
            with Path(os.devnull).open("wb") as sink:
                os.dup2(sink.fileno(), stream.fileno())


def tolerate_any_encoding() -> None:
    """Let stdout escape what its encoding lacks, as stderr does: paths and labels hold Greek."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
