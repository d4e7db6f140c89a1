"""Compiled programs that outlast the process.

JAX's own cache is keyed by the lowered program, so a hit still pays for tracing and lowering. A
`DiskCachedJit` function is also found by its recipe: a text that, with the package's source and the
surroundings, determines the program. That spares both. The recipe's entry only points to the
lowered program's, so recipes that lead to one program share it. Without a cache on disk, a function
still shares the last program of its kind in this process, if the two are equal.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import serialize
from jax.extend.core import Literal

from .._errors import ProblemError
from .compile_options import processor
from .fusion import all_equations, formulas_in, programs_in
from .jax_cache import JaxCache
from .jax_internals import setting, unserialized
from .store import Store

T = TypeVar("T")

_MEGABYTES = 500

_disk: JaxCache | None = None


def enable_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that a later process starts at once. The command does so.

    It also points JAX's persistent cache there, and so serves your own jitted functions too.
    JAXPDAE_NO_CACHE=1 overrules it.

    Args:
        folder: where; by default JAXPDAE_CACHE_DIR, or else the user's cache folder. It is held
            below JAXPDAE_CACHE_MB megabytes (500).
    """
    global _disk
    import platformdirs

    if os.environ.get("JAXPDAE_NO_CACHE"):
        return
    size = os.environ.get("JAXPDAE_CACHE_MB") or str(_MEGABYTES)
    if not (size.isascii() and size.isdigit()):
        raise ProblemError(f"JAXPDAE_CACHE_MB: expected a whole number, not {size!r:.40}.")
    folder = folder or os.environ.get("JAXPDAE_CACHE_DIR") or platformdirs.user_cache_dir("jaxpdae")
    try:
        store = Store(Path(folder).expanduser().absolute(), int(size) * 10**6)
        earlier, _disk = _disk, JaxCache(store, processor())
    except OSError as error:
        raise ProblemError(
            f"{folder}: compiled programs cannot be kept there: {error.strerror or error}. "
            "Name a folder of your own."
        ) from error
    _source()  # now, in case the files are edited while this process runs
    if earlier is not None:
        earlier.close()


@cache
def _source() -> str:
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted(package.rglob("*.py")):
        digest.update(str(path.relative_to(package)).encode() + path.read_bytes())
    return digest.hexdigest()


def _surroundings() -> str:
    """Return all that shapes a compiled program besides its recipe and its arguments."""
    device = setting("jax_default_device") or jax.local_devices()[0]
    variables = ("XLA_FLAGS", "JAXPDAE_ONE_KERNEL", "JAXPDAE_TOGETHER", "JAXPDAE_SWEEP_FROM")
    settings = [item for item in jax.config.values.items() if not re.search("cache|_log", item[0])]
    return repr(
        (
            (_source(), sys.version, jax.__version__, jaxlib.__version__, np.__version__),
            (processor(), device, [d.device_kind for d in jax.local_devices()]),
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


def remembered(recipe: str | None, make: Callable[[], T]) -> T:
    """Return `make()`, or what it returned for this recipe in an earlier process."""
    if _disk is None or recipe is None:
        return make()
    key = f"{recipe} {_surroundings()}"
    with suppress(Exception):  # Whatever is wrong with an entry, making it again mends it.
        return pickle.loads(_disk.store.get(key) or b"")
    found = make()
    _disk.store.put(key, pickle.dumps(found))
    return found


def signature(args: Any) -> tuple[Any, ...]:
    """Return what tells the programs of one function apart."""
    leaves, tree = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return tree, shapes, setting("jax_enable_x64"), setting("jax_default_device")


class _Lowered:
    """A traced program. Its digest takes time, and is worked out only to compare it."""

    def __init__(self, traced: Any, name: str = "") -> None:
        self.lowered, self._jaxpr, self._name = traced.lower(), traced.jaxpr, name

    @cached_property
    def digest(self) -> str:
        """It leaves out the `name`."""
        text = self.lowered.as_text().replace(self._name, "")
        described = f"{text} {_constants_digest(self._jaxpr)} {self.lowered.out_tree}"
        return hashlib.sha256(described.encode()).hexdigest()


RECENT: dict[Any, _Lowered] = {}
"""The last programs that were compiled, by their names, options and arguments."""

_MOST_RECENT = 8  # those of two problems


class DiskCachedJit:
    """A jitted function of arrays, which takes the place of an equal one that is compiled already.

    That may be the last of its kind in this process; or any on disk, if it has a recipe.
    """

    def __init__(self, function: Callable[..., Any], recipe: str | None, **options: Any) -> None:
        # Otherwise two programs that differ only in which argument they read have the same text.
        options["keep_unused"] = True
        self.jitted, self.recipe = jax.jit(function, **options), recipe
        self._function, self._options = function, options
        self._loaded: dict[Any, Any] = {}

    @property
    def _on_disk(self) -> bool:
        return _disk is not None and self.recipe is not None and jax.process_count() == 1

    def __call__(self, *args: Any) -> Any:
        """The arguments must be concrete arrays, and not Python's numbers."""
        if not (self._loaded or self._on_disk):
            return self.jitted(*args)
        if (shapes := signature(args)) not in self._loaded and self._on_disk:
            self.prepare(*args)[1]()
        return self._loaded.get(shapes, self.jitted)(*args)

    def prepare(self, *args: Any) -> tuple[Any, Callable[[], Any]]:
        """Return the shapes of the results, and the work of compiling, which any thread may do."""
        return self._by_disk(args) if self._on_disk else self._by_memory(args)

    def _by_memory(self, args: Any) -> tuple[Any, Callable[[], Any]]:
        own, shapes = _Lowered(self.jitted.trace(*args)), signature(args)
        kind = self._function.__name__, repr(self._options), shapes
        if self.recipe and kind in RECENT and (twin := RECENT[kind]).digest == own.digest:
            return own.lowered.out_info, lambda: self._loaded.update(
                {shapes: twin.lowered.compile()}
            )
        if self.recipe:
            RECENT.pop(kind, None)
            RECENT[kind] = own
            for stale in list(RECENT)[:-_MOST_RECENT]:
                RECENT.pop(stale, None)
        return own.lowered.out_info, own.lowered.compile

    def _by_disk(self, args: Any) -> tuple[Any, Callable[[], Any]]:
        assert _disk is not None
        shapes, jax_cache, store = signature(args), _disk, _disk.store
        common = repr((shapes, self._options, _surroundings()))
        pointer = store.get(f"{self.recipe} {common}")
        found = self._loaded.get(shapes) or _load(pointer and store.get(pointer.decode()))
        if found is not None:
            self._loaded[shapes] = found
            return found.out_info, lambda: None
        # A program that XLA:CPU has loaded loses its code if it is written again. So this one must
        # really be compiled: it gets a name that none of JAX's caches can know.
        nonce = uuid.uuid4().hex
        own = _Lowered(
            jax.jit(_renamed(self._function, nonce), **self._options).trace(*args), nonce
        )
        key, lowered = hashlib.sha256(f"{own.digest} {common}".encode()).hexdigest(), own.lowered

        def compile_and_keep() -> None:
            compiled = _load(store.get(key))
            if compiled is None:
                compiled = lowered.compile()
                jax_cache.drop_function(nonce)
                # Not every backend can write its programs out.
                with suppress(ValueError, TypeError, RuntimeError, pickle.PickleError):
                    store.put(key, pickle.dumps(serialize(compiled)))
            self._loaded[shapes] = compiled
            store.put(f"{self.recipe} {common}", key.encode())

        return lowered.out_info, compile_and_keep


def _renamed(function: Callable[..., Any], suffix: str) -> Callable[..., Any]:
    def renamed(*args: Any) -> Any:
        return function(*args)

    renamed.__name__ = f"{getattr(function, '__name__', 'function')}_{suffix}"
    return renamed


def _constants_digest(closed: Any) -> str:
    """Digest a traced program's constant arrays, which JAX may leave out of its lowered text."""
    operands, constants = [*closed.jaxpr.outvars], [*closed.consts]
    for equation in all_equations(closed.jaxpr):
        operands += equation.invars
        constants += [value for formula in formulas_in(equation) for value in formula.consts]
        for inner in programs_in(equation):
            operands += inner.outvars
    literals = [one.val for one in operands if isinstance(one, Literal) and np.ndim(one.val)]
    digest = hashlib.sha256()
    for constant in (*constants, *literals):
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def _load(entry: bytes | None) -> Any:
    try:
        return unserialized(*pickle.loads(entry)) if entry else None
    except Exception:  # Whatever is wrong with an entry, compiling again mends it.
        return None
