"""A sweep's folder: a manifest, the parameter values, and one file for each finished chunk.

The manifest holds a checksum of itself, and each other file is labelled with that and with its own
name. So a file from another sweep, or in another's place, is noticed as a damaged one is. Earlier
versions wrote neither, and their arrays are checked by the archives' own checksums alone.
"""

import json
import os
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import ProblemError
from .._files.solutions import check_version
from .._output.archives import read_archive, write_label
from .._output.atomic import atomically, check_writable
from .._output.checksums import checksum
from .._runs.diagnostics import announce
from .._version import __version__

FORMAT_VERSION = 3

Arrays = dict[str, np.ndarray]


def _checksum_of(manifest: dict[str, Any]) -> str:
    return checksum(json.dumps({key: v for key, v in manifest.items() if key != "checksum"}))


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / "sweep.json").read_text(encoding="utf-8"))
            version = int(manifest["format_version"])
        except (OSError, ValueError, KeyError, TypeError):
            raise ProblemError(
                f"{self.path}: not a sweep folder, as it has no readable sweep.json. "
                "Choose another."
            ) from None
        if "checksum" in manifest and manifest["checksum"] != _checksum_of(manifest):
            raise ProblemError(
                f"{self.path}: sweep.json is damaged, or has been edited. Restore it, or run the "
                "sweep in another folder."
            )
        check_version(version, FORMAT_VERSION, self.path)
        return manifest

    def claim(self, identity: dict[str, Any], chunk: int, axes: Arrays) -> int:
        """Start the folder, or check that it holds this very sweep. Return its chunk size."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ProblemError(
                f"{self.path}: cannot be made: {error.strerror}. Choose another."
            ) from None
        check_writable(self.path / "sweep.json")
        if all(entry.name.startswith(".") for entry in self.path.iterdir()):
            header = {
                "format_version": FORMAT_VERSION,
                "jaxpdae_version": __version__,
                "chunk": chunk,
            }
            manifest = header | identity | {"checksum": _checksum_of(header | identity)}
            with atomically(self.path / "sweep.json") as draft:
                draft.write_text(json.dumps(manifest, indent=1), encoding="utf-8")
        stored = self.manifest()
        earlier = stored["format_version"] == 1  # Version 3 only adds what regions need.
        if earlier:
            stored["results"].setdefault("doubtful", identity["results"]["doubtful"])
        for key, value in json.loads(json.dumps(identity)).items():
            if stored.get(key) != value and earlier and key in ("functions", "options"):
                raise ProblemError(
                    f"{self.path}: begun by an earlier jaxpdae, whose {key} do not match this "
                    "one's, so it cannot be resumed. load_sweep still opens it; to finish the "
                    "sweep, choose another folder."
                )
            if stored.get(key) != value and key == "functions":
                raise ProblemError(
                    f"{self.path}: holds a different sweep, or one begun by another version of "
                    "jaxpdae or JAX: its Python functions trace to another program. load_sweep "
                    "still opens it; to run this sweep, choose another folder."
                )
            if stored.get(key) != value:
                raise ProblemError(
                    f"{self.path}: holds a different sweep (it differs in: {key}). "
                    "Choose another folder, or remove this one."
                )
        if self.read("axes") is None:
            self.write("axes", axes)
        return int(stored["chunk"])

    def write(self, name: str | int, arrays: Arrays) -> None:
        with atomically(self._file(name)) as draft:
            np.savez(draft, **arrays)  # type: ignore[arg-type]
            write_label(draft, self._label(name))

    def read(self, name: str | int, only: Collection[str] | None = None) -> Arrays | None:
        """Return None for a file that is missing, and with a warning for one that is damaged."""
        path, label = self._file(name), self._label(name)
        try:
            return read_archive(path, only, label)
        except FileNotFoundError:
            return None
        except Exception as error:  # On a damaged file the readers raise errors of every type.
            announce(
                [
                    f"{path}: damaged ({error!s:.100}), so it is not used. Running the sweep in "
                    "this folder computes it again."
                ]
            )
            return None

    @cached_property
    def _checksum(self) -> str | None:
        return self.manifest().get("checksum")

    def _label(self, name: str | int) -> str:
        return f"{self._checksum} {name}" if self._checksum else ""

    def _file(self, name: str | int) -> Path:
        return self.path / (f"{name}.npz" if isinstance(name, str) else f"chunk-{name:06d}.npz")
