"""Compiled programs on disk: found again, never stale, private, bounded and mended."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxpdae
from jaxpdae._compiler.store import Store

DECAY = """
fields = ["u"]
equations = ["dt(u) = -{rate}*k*u"]
parameters = {{k = 1.0}}
domain = {{x = [0, 1], t = [0, 1]}}
initial = {{u = "1"}}
"""
SCRIPT = """
import json, sys, jax, jaxpdae
jax.config.update("jax_enable_x64", True)
jaxpdae.enable_cache("cache")
traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: traced.append(fun_name) if "trace" in event else None
)
options = json.loads(sys.argv[1])
found = jaxpdae.solve(jaxpdae.load("decay.toml"), grid=4, times=2, **options).u_end[0, 0]
print(json.dumps([float(found), any(name.startswith("_advance") for name in traced)]))
"""


@pytest.mark.slow
def test_a_later_process_traces_no_loop_and_is_never_given_a_stale_one(tmp_path):
    package = shutil.copytree(Path(jaxpdae.__file__).parent, tmp_path / "jaxpdae")

    def run(**options):
        command = [sys.executable, "-c", SCRIPT, json.dumps(options)]
        variables = os.environ | {"PYTHONPATH": str(tmp_path), "JAXPDAE_NO_CACHE": ""}
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.stderr == ""
        value, traced = json.loads(done.stdout)
        return pytest.approx(-np.log(value), rel=1e-4), traced

    (tmp_path / "decay.toml").write_text(DECAY.format(rate=1))
    assert run() == (1, True)
    assert run(params={"k": 3}, rtol=1e-8) == (3, False)
    assert run(max_steps=999) == (1, True)  # another recipe, which leads to the same programs
    assert run(max_steps=999) == (1, False)
    assert run(method="linearly-implicit", dt=0.5) == (2 * np.log(1.5), True)

    (tmp_path / "decay.toml").write_text(DECAY.format(rate=2))
    assert run() == (2, True)

    for entry in filter(Path.is_file, (tmp_path / "cache").rglob("*")):
        entry.write_bytes(entry.read_bytes()[:-1])
    assert run() == (2, True)
    assert run() == (2, False)

    source = package / "_runs" / "on_line" / "start.py"
    text = source.read_text()
    source.write_text(text.replace("return u, corrections_of(", "return u / 2, corrections_of("))
    assert source.read_text() != text
    assert run() == (2 + np.log(2), True)


OTHER_FUNCTIONS = """
import json, sys, jax, numpy as np, jaxpdae
from jaxpdae._compiler import disk_cache
processor, constant = sys.argv[1], float(sys.argv[2])
disk_cache.processor = lambda: processor
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jaxpdae.enable_cache("cache")
x, table = np.ones(100, np.float32), np.arange(100, dtype=np.float32) * constant
jax.jit(lambda x: 2 * x)(x)
hit = any(event.endswith("cache_hits") for event in events)
# Two recipes for one program, of which the second is then lost and must be written again.
for recipe in "ab":
    function = disk_cache.DiskCachedJit(lambda x: x * table, f"{recipe} {constant}")
    assert function(x).tolist()[1] == constant
    if len(sys.argv) > 3:
        for entry in disk_cache._disk.store.folder.glob("*.program"):
            entry.unlink()
assert disk_cache.DiskCachedJit(lambda x: x * table, f"c {constant}")(x).tolist()[1] == constant
assert disk_cache.DiskCachedJit(lambda x: 1 / 0, f"c {constant}")(x).tolist()[1] == constant
print(json.dumps(hit))
"""


@pytest.mark.slow
@pytest.mark.parametrize("mode", [0o700, 0o770])
def test_other_functions_are_kept_by_processor_and_mended(tmp_path, mode):
    def is_hit(*words):
        root = str(Path(jaxpdae.__file__).parents[1])
        variables = os.environ | {"PYTHONPATH": root, "JAXPDAE_NO_CACHE": ""}
        command = [sys.executable, "-c", OTHER_FUNCTIONS, *words]
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.stderr == ""
        return json.loads(done.stdout)

    (folder := tmp_path / "cache").mkdir()
    folder.chmod(mode)
    assert not is_hit("old", "1", "lose entries")
    (entry,) = folder.rglob("*-cache")  # JAX keeps no second copy of a kept program.
    assert entry.parent.stat().st_mode & 0o077 == 0
    assert is_hit("old", "2")  # and its programs differ from the first's in a constant alone
    entry.write_bytes(entry.read_bytes()[:-1])
    assert [is_hit("old", "2"), is_hit("old", "2"), is_hit("new", "2")] == [False, True, False]


def test_the_entries_that_jax_writes_count_towards_the_size(tmp_path):
    store = Store(tmp_path / "cache", 2500)
    entries = [store.private_subfolder(key) / f"jit_f-{64 * '0'}-cache" for key in "ab"]
    for age, entry in enumerate(entries):
        entry.write_bytes(bytes(1000))
        os.utime(entry, (age, age))
    store.put("c", bytes(1000))
    assert [entry.exists() for entry in entries] == [False, True]
    entries[0].parent.chmod(0o750)
    with pytest.raises(PermissionError, match="other users can enter"):
        store.private_subfolder("a")


def test_the_least_used_entries_make_room_and_no_other_file_does(tmp_path):
    store = Store(tmp_path / "cache", 3500)
    notes = store.folder / "notes.txt"
    notes.write_bytes(bytes(10_000))
    for age, key in enumerate("abc"):
        store.put(key, bytes(1000))
        os.utime(store._file(key), (age, age))
    assert store.get("a") == bytes(1000)
    store.put("d", bytes(1000))
    assert [key for key in "abcd" if store.get(key)] == ["a", "c", "d"]
    assert notes.exists()


def test_only_the_users_own_whole_entries_are_read(tmp_path):
    store = Store(tmp_path / "cache", 10**6)
    for key in "abc":
        store.put(key, key.encode())
    assert store.folder.stat().st_mode & 0o077 == store._file("a").stat().st_mode & 0o077 == 0
    store._file("a").chmod(0o666)
    store._file("b").replace(store._file("c"))
    assert [store.get(key) for key in "abc"] == [None] * 3
    store.put("a", b"again")
    assert store.get("a") == b"again"


def test_a_folder_that_is_open_to_others_or_a_wrong_size_is_refused(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXPDAE_NO_CACHE", raising=False)
    tmp_path.chmod(0o777)
    with pytest.raises(jaxpdae.ProblemError, match="other users can write"):
        jaxpdae.enable_cache(tmp_path)
    monkeypatch.setenv("JAXPDAE_CACHE_MB", "1 GB")
    with pytest.raises(jaxpdae.ProblemError, match="JAXPDAE_CACHE_MB"):
        jaxpdae.enable_cache(tmp_path / "own")


def test_an_oversize_entry_costs_no_other_its_place(tmp_path):
    store = Store(tmp_path / "cache", 3500)
    for age, key in enumerate("abc"):
        store.put(key, bytes(1000))
        os.utime(store._file(key), (age, age))
    store.put("ours", bytes(4000))
    by_jax = store.private_subfolder("a") / f"jit_f-{64 * '0'}-cache"
    by_jax.write_bytes(bytes(4000))
    store.make_room()
    assert all(map(store.get, "abc")) and not store.get("ours") and not by_jax.exists()


def test_where_owners_cannot_be_seen_only_the_private_folder_is_used(tmp_path, monkeypatch):
    """As on Windows."""
    private, shared = tmp_path / "AppData", tmp_path / "shared"
    Store(shared, 10**6).put("a", b"another user's program")
    monkeypatch.delenv("JAXPDAE_NO_CACHE", raising=False)
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda *names: str(Path(private, *names)))
    monkeypatch.delattr(os, "getuid")
    own = Store(private / "jaxpdae", 10**6)
    own.put("a", b"mine")
    assert own.get("a") == b"mine"
    (private / "link").symlink_to(shared)
    for folder in (shared, private / "link", private / ".." / "shared"):
        with pytest.raises(jaxpdae.ProblemError, match="other users may be able to write"):
            jaxpdae.enable_cache(folder)
