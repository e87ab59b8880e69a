"""The virtual lab's clock, and the state that it carries from one process to the next."""

import json
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock

from sbc_lab.errors import InputError
from sbc_lab.files import MAX_TOML_BYTES, read_text, write_text
from sbc_lab.lab import Lab
from sbc_lab.virtual.ion.truth import read_truth

STATE_VERSION = 1


class VirtualLab(Lab):
    """A `Lab` whose clock is virtual and whose records are kept apart from real ones.

    The clock runs with the crate while a kernel runs, and with the wall between processes.
    """

    virtual = True

    def __init__(
        self,
        dmgr: object,
        folder: str | Path,
        overrides: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(dmgr, folder, overrides, seed)
        self.truth = read_truth(self)
        self.state: dict[str, Any] = {"epoch": time.time(), "elapsed": 0.0, "serial": ""}
        self._path = self.folder / "virtual_state.json"

    def now(self) -> float:
        """The virtual clock, in Unix seconds."""
        self.refresh()
        return float(self.state["epoch"] + self.state["elapsed"])

    def refresh(self) -> None:
        """Take over the state that another process has left since we last looked."""
        if not self._path.exists():
            return
        with FileLock(self._path.with_suffix(".lock")):
            text = read_text(self._path, MAX_TOML_BYTES)
        try:
            saved = json.loads(text)
            if saved["version"] != STATE_VERSION:
                raise ValueError(f"format version {saved['version']}")
            if saved["serial"] != self.state["serial"]:
                saved["elapsed"] += max(time.time() - saved["saved_at"], 0.0)
                self.state = saved
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self._path}: cannot be read ({error}). Delete it to restart the virtual lab."
            ) from None

    def save(self, **parts: Any) -> None:
        """Change parts of the state, and leave it for the next process."""
        stamp = {"version": STATE_VERSION, "serial": uuid.uuid4().hex, "saved_at": time.time()}
        self.state |= parts | stamp
        with FileLock(self._path.with_suffix(".lock")):
            write_text(self._path, json.dumps(self.state))

    def idle(self, seconds: float) -> None:
        """Let time pass with no kernel running."""
        self.refresh()
        self.save(elapsed=self.state["elapsed"] + seconds)
