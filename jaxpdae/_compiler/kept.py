"""Compiled programs that outlast the process.

JAX's own cache is keyed by the lowered program, so a hit still pays for tracing and lowering. A
`Kept` function is also found by its recipe: a text that, with the package's source and the
surroundings, determines the program. That spares both. The recipe's entry only points to the
lowered program's, so recipes that lead to one program share it.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from .._errors import ProblemError
from .jax_internals import keep_compilations_in, serialized, setting, unserialized
from .store import Store

_MEGABYTES = 500

_store: Store | None = None

_afresh = ContextVar("afresh", default=False)
"""Set to pass JAX's cache by. A program that XLA:CPU has loaded loses its code if written again."""


def enable_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that a later process starts at once. The command does so.

    It takes the place of JAX's persistent cache, and so serves your own jitted functions too.
    JAXPDAE_NO_CACHE=1 overrules it.

    Args:
        folder: where; by default JAXPDAE_CACHE_DIR, or else the user's cache folder. It is held
            below JAXPDAE_CACHE_MB megabytes (500).
    """
    global _store
    import platformdirs

    if os.environ.get("JAXPDAE_NO_CACHE"):
        return
    size = os.environ.get("JAXPDAE_CACHE_MB") or str(_MEGABYTES)
    if not (size.isascii() and size.isdigit()):
        raise ProblemError(f"JAXPDAE_CACHE_MB: expected a whole number, not {size!r:.40}.")
    folder = folder or os.environ.get("JAXPDAE_CACHE_DIR") or platformdirs.user_cache_dir("jaxpdae")
    try:
        _store = Store(Path(folder).expanduser().absolute(), int(size) * 10**6)
    except OSError as error:
        raise ProblemError(
            f"{folder}: compiled programs cannot be kept there: {error.strerror or error}. "
            "Name a folder of your own."
        ) from error
    _source()  # now, in case the files are edited while this process runs
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    keep_compilations_in(_ForJax(_store))


class _ForJax:
    """The store, as JAX's persistent cache sees it."""

    def __init__(self, store: Store) -> None:
        self.store, self._path = store, store.folder

    def get(self, key: str) -> bytes | None:
        return None if _afresh.get() else self.store.get(key + _processor())

    def put(self, key: str, content: bytes) -> None:
        if not _afresh.get():
            self.store.put(key + _processor(), content)


@cache
def _source() -> str:
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted(package.rglob("*.py")):
        digest.update(str(path.relative_to(package)).encode() + path.read_bytes())
    return digest.hexdigest()


@cache
def _processor() -> str:
    """Return the model and its instructions, as hosts of different ages may share a folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return f"{platform.node()} {platform.machine()}"
    return str([line for line in lines if line.startswith(("model", "flags", "Features", "CPU"))])


def _surroundings() -> str:
    """Return all that shapes a compiled program besides its recipe and its arguments."""
    device = setting("jax_default_device") or jax.local_devices()[0]
    variables = ("XLA_FLAGS", "JAXPDAE_ONE_KERNEL", "JAXPDAE_TOGETHER", "JAXPDAE_SWEEP_FROM")
    settings = [item for item in jax.config.values.items() if not re.search("cache|_log", item[0])]
    return repr(
        (
            (_source(), sys.version, jax.__version__, jaxlib.__version__, np.__version__),
            (_processor(), device, [d.device_kind for d in jax.local_devices()]),
            jax.local_devices()[0].client.platform_version,
            [os.environ.get(name) for name in variables],
            sorted(settings),
        )
    )


@contextmanager
def compiling() -> Iterator[Callable[[Callable[[], Any]], None]]:
    """Yield a function that starts a compilation in the background. All are done on leaving.

    The compiler does without Python, which can meanwhile trace the next program.
    """
    threads, jobs = ThreadPoolExecutor(), []
    try:
        yield lambda work: jobs.append(threads.submit(work))
        for job in jobs:
            job.result()
    finally:
        threads.shutdown(wait=False)  # Ctrl-C must not wait for the compiler.


def as_arrays(tree: Any) -> Any:
    """Turn numbers into arrays, which spares the separate program that JAX would make for them."""
    return jax.tree.map(np.asarray, tree)


def signature(args: Any) -> tuple[Any, ...]:
    """Return what tells the programs of one function apart."""
    leaves, tree = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return tree, shapes, setting("jax_enable_x64"), setting("jax_default_device")


class Kept:
    """A jitted function of arrays. Without a recipe, or a cache, it is only that."""

    def __init__(self, function: Callable[..., Any], recipe: str | None, **options: Any) -> None:
        self.jitted, self.recipe = jax.jit(function, **options), recipe
        self._function, self._options = function, options
        self._loaded: dict[Any, Any] = {}

    @property
    def _on_disk(self) -> bool:
        return _store is not None and self.recipe is not None and jax.process_count() == 1

    def __call__(self, *args: Any) -> Any:
        """The arguments must be concrete arrays, as `as_arrays` returns them."""
        if not self._on_disk:
            return self.jitted(*args)
        if (shapes := signature(args)) not in self._loaded:
            self.prepare(*args)[1]()
        return self._loaded[shapes](*args)

    def prepare(self, *args: Any) -> tuple[Any, Callable[[], Any]]:
        """Return the shapes of the results, and the work of compiling, which any thread may do."""
        if not self._on_disk:
            lowered = self.jitted.lower(*args)
            return lowered.out_info, lowered.compile
        shapes, store = signature(args), _store
        assert store is not None
        common = repr((shapes, self._options, _surroundings()))
        pointer = store.get(f"{self.recipe} {common}")
        found = self._loaded.get(shapes) or _load(pointer and store.get(pointer.decode()))
        if found is not None:
            self._loaded[shapes] = found
            return found.out_info, lambda: None
        # A function of its own, for which JAX can hold no program that it has loaded before.
        lowered = jax.jit(partial(self._function), **self._options).lower(*args)
        key = hashlib.sha256(
            f"{lowered.as_text()} {lowered.out_tree} {common}".encode()
        ).hexdigest()

        def compile_and_keep() -> None:
            self._loaded[shapes] = _load(store.get(key)) or _compiled_into(store, key, lowered)
            store.put(f"{self.recipe} {common}", key.encode())

        return lowered.out_info, compile_and_keep


def _compiled_into(store: Store, key: str, lowered: Any) -> Any:
    token = _afresh.set(True)
    try:
        compiled = lowered.compile()
    finally:
        _afresh.reset(token)
    # Not every backend can write its programs out.
    with suppress(ValueError, TypeError, RuntimeError, pickle.PickleError):
        store.put(key, pickle.dumps(serialized(compiled)))
    return compiled


def _load(entry: bytes | None) -> Any:
    try:
        return unserialized(*pickle.loads(entry)) if entry else None
    except Exception:  # Whatever is wrong with an entry, compiling again mends it.
        return None
