"""JAX's own persistent cache, turned on through its public settings and then looked after.

It serves every jitted function that is no `DiskCachedJit`. JAX reads and writes the files itself,
and leaves three things undone: it trusts whoever wrote them, it never replaces an entry that it
cannot read, and without a further package it knows no bound. So it gets a private subfolder of the
store, one for each kind of processor, whose new entries are checked and which counts towards the
store's size.
"""

import atexit
import sys
import warnings
import zlib
from contextlib import suppress
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from .store import Store

_WRITING_EVENT = "/jax/compilation_cache/cache_misses"
"""What `jax.monitoring` reports as an entry is written. Without it, room is made only at exit."""

_ZSTANDARD_HEADER = b"\x28\xb5\x2f\xfd"


class JaxCache:
    def __init__(self, store: Store, processor: str) -> None:
        """Take over JAX's cache. Raises `OSError` if there is no private folder for it.

        Args:
            store: holds the subfolder, and makes room in it.
            processor: describes this host's, as its code may not run on another.
        """
        self.store, self.folder = store, store.private_subfolder(processor)
        self.drop_damaged()
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        jax.config.update("jax_enable_compilation_cache", True)
        jax.config.update("jax_compilation_cache_dir", str(self.folder))
        jax.config.update("jax_compilation_cache_max_size", -1)  # The store makes room.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
        # A GPU's further caches would grow in that folder without a bound.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
        compilation_cache.reset_cache()
        jax.monitoring.register_event_listener(self._on_event)
        atexit.register(self.close)

    def _on_event(self, event: str, **_: Any) -> None:
        if event == _WRITING_EVENT:
            self.store.make_room()

    def close(self) -> None:
        """Check what this process has written, which spares the next one that work."""
        atexit.unregister(self.close)
        jax.monitoring.unregister_event_listener(self._on_event)
        if self.drop_damaged():
            self.store.make_room()

    def drop_damaged(self) -> bool:
        """Check the entries that have changed since the last check. Say whether there were any."""
        stamp, changed = self.folder / "checked", False
        with suppress(OSError):
            last_check = stamp.stat().st_mtime_ns if stamp.exists() else 0
            stamp.touch()
            for entry in self.folder.glob("*-cache"):
                with suppress(FileNotFoundError):  # Another process may be making room.
                    if entry.stat().st_ctime_ns >= last_check:
                        changed = True
                        if not _is_whole(entry.read_bytes()):
                            entry.unlink()
        return changed

    def drop_function(self, name: str) -> None:
        """Delete the entries of the jitted function with this name."""
        with suppress(OSError):
            for entry in self.folder.glob(f"*{name}-*-cache"):
                entry.unlink()


def _is_whole(entry: bytes) -> bool:
    """Say whether it can be decompressed. JAX uses Zstandard where it finds that, or else zlib."""
    try:
        if not entry.startswith(_ZSTANDARD_HEADER):
            zlib.decompress(entry)
        elif sys.version_info >= (3, 14):
            from compression import zstd

            zstd.decompress(entry)
        else:
            import zstandard

            zstandard.decompress(entry)
    except Exception:  # Each library has errors of its own, and compiling again mends them all.
        return False
    return True
