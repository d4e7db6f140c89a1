"""Saved files: damage is noticed, copies open, and other programs find what they look for."""

import json
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import jaxpdae
from jaxpdae._sweeping.folder import Folder

STORED = Path(__file__).with_name("stored")
LINE, BOX = "format-2", "format-2-box"


def saved(name, path, **units):
    run = jaxpdae.load_solution(STORED / f"{name}.npz")
    run = replace(run, _origin=replace(run._origin, units=run.units | units))
    run.save(path)
    return run


def damaged(whole, places):
    """Yield the bytes with one flipped, a block zeroed, or the end cut off, all along them."""
    for at in np.linspace(1, len(whole) - 1, places).astype(int):
        yield whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :]
        yield whole[:at]
        if any(block := whole[at : at + 512]):
            yield whole[:at] + bytes(len(block)) + whole[at + 512 :]


@pytest.mark.parametrize("name", [LINE, BOX])
def test_any_damage_to_a_netcdf_file_is_noticed(name, tmp_path):
    saved(name, path := tmp_path / "run.nc")
    for content in damaged(path.read_bytes(), 60):
        path.write_bytes(content)
        with pytest.raises(jaxpdae.ProblemError, match="damaged"):
            jaxpdae.load_solution(path)


def test_a_value_that_was_changed_in_place_is_noticed(tmp_path):
    run = saved(LINE, path := tmp_path / "run.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["comment"] = "a note does no harm"
    np.testing.assert_array_equal(jaxpdae.load_solution(path).u, run.u)
    with h5py.File(path, "r+") as file:
        file["c"][1, 2] += 1e-9
    with pytest.raises(jaxpdae.ProblemError, match="variable 'c' does not match"):
        jaxpdae.load_solution(path)
    with h5py.File(path, "r+") as file:  # as the message advises
        del file.attrs["checksums"]
    assert jaxpdae.load_solution(path)["c"][1, 2] == run["c"][1, 2] + 1e-9


@pytest.mark.parametrize("name", [LINE, "format-2-beam", BOX])
def test_a_copy_by_xarray_opens_and_says_if_it_differs(name, tmp_path):
    run = saved(name, tmp_path / "run.nc", x="µm")
    data, field = xarray.load_dataset(tmp_path / "run.nc"), run.fields[0]
    data.assign(twice=2 * data[field]).to_netcdf(
        tmp_path / "copy.nc", encoding={field: {"zlib": True}}
    )
    copy = jaxpdae.load_solution(tmp_path / "copy.nc")
    assert not copy.warnings and copy.outputs == run.outputs
    np.testing.assert_array_equal(copy.u, run.u)
    np.testing.assert_allclose(copy.u_end, run.u_end, atol=1e-14)
    copy.save(tmp_path / "again.nc")
    if name == BOX:
        with pytest.raises(jaxpdae.ProblemError, match="lost the NetCDF group"):
            jaxpdae.solve(jaxpdae.load(STORED / f"{BOX}.toml"), initial=copy, times=[1])
        with xarray.open_datatree(tmp_path / "run.nc") as tree:
            tree.to_netcdf(tmp_path / "copy.nc")
        copy = jaxpdae.load_solution(tmp_path / "copy.nc")
    np.testing.assert_array_equal(copy._stats["state"], run._stats["state"])
    data[field][1, 2] *= 1.001
    data.to_netcdf(tmp_path / "edited.nc")
    with pytest.warns(jaxpdae.AccuracyWarning, match=f"in: variable '{field}'.$"):
        assert jaxpdae.load_solution(tmp_path / "edited.nc").doubtful


@pytest.mark.parametrize("name", [LINE, "format-2-beam", BOX])
def test_a_netcdf_file_has_what_vtk_reads(name, tmp_path):
    field = "w" if "beam" in name else "c"
    units = {"t": "s", "x": "µm", field: "mol/m^3"}
    run = saved(name, tmp_path / "run.nc", **units)

    def characters(holder, key):
        """VTK passes over strings of variable length, which h5py would return as `str`."""
        assert isinstance(holder.attrs[key], bytes)
        return holder.attrs[key].decode()

    with h5py.File(tmp_path / "run.nc") as file:
        assert characters(file, "Conventions").startswith("CF-1.")
        assert characters(file["t"], "axis") == "T" and characters(file["time"], "units") == "s"
        assert {key: characters(file[key], "units") for key in units} == units
        assert "axis" not in file["x"].attrs and "_FillValue" not in file["x"].attrs
    data = xarray.load_dataset(tmp_path / "run.nc")
    # VTK takes its grid from the first variable by name, so nothing else may lie among them.
    assert set(data.data_vars) == {*run.fields, *run.scalars, *run.outputs}
    assert {key: data[key].attrs["units"] for key in units} == units
    np.testing.assert_array_equal(data["t"], run.t)


@pytest.fixture
def folder(tmp_path):
    """A stored sweep, written again as a sweep writes it today."""
    old, new = Folder(STORED / "format-2-sweep"), Folder(tmp_path / "runs")
    identity = {k: v for k, v in old.manifest().items() if "version" not in k and k != "chunk"}
    whole = jaxpdae.load_sweep(old.path)
    arrays = [old.read(k) for k in range(len(list(old.path.glob("chunk-*"))))]
    new.claim(identity, 1, old.read("axes"))
    for k in range(len(whole)):
        new.write(k, {n: np.concatenate([a[n] for a in arrays])[k : k + 1] for n in arrays[0]})
    np.testing.assert_array_equal(jaxpdae.load_sweep(new.path).u, whole.u)
    return new.path


@pytest.mark.parametrize("earlier", [False, True])
def test_damage_to_a_chunk_is_noticed_or_changes_nothing(folder, earlier, tmp_path):
    if earlier:
        folder = shutil.copytree(STORED / "format-2-sweep", tmp_path / "old")
    path = folder / "chunk-000000.npz"
    whole, expected, noticed = path.read_bytes(), Folder(folder).read(0), 0
    for content in damaged(whole, 150):
        path.write_bytes(content)
        with warnings.catch_warnings(record=True, action="always") as caught:
            arrays = Folder(folder).read(0)
        if arrays is None:
            noticed += 1
            assert "chunk-000000.npz: damaged" in str(caught[-1].message)
        else:  # such as a flip in an entry's date
            np.testing.assert_equal(arrays, expected)
    assert noticed > 350


def test_a_damaged_shape_in_a_large_array_is_noticed(tmp_path):
    run = jaxpdae.load_solution(STORED / f"{LINE}.npz")
    replace(run, u=np.tile(run.u, (1, 1000, 1))).save(path := tmp_path / "run.npz")
    nodes = 1000 * len(run.x)
    path.write_bytes(path.read_bytes().replace(b" %d," % nodes, b" %d," % (nodes - 2000)))
    with pytest.raises(jaxpdae.ProblemError, match="damaged"):
        jaxpdae.load_solution(path)


def test_a_chunk_in_the_wrong_place_and_a_changed_manifest_are_noticed(folder):
    shutil.copyfile(folder / "chunk-000000.npz", folder / "chunk-000001.npz")
    with pytest.warns(jaxpdae.AccuracyWarning, match="chunk-000001.npz: damaged"):
        assert jaxpdae.load_sweep(folder).ok.tolist() == [True, False, True]
    manifest = json.loads((folder / "sweep.json").read_text())
    (folder / "sweep.json").write_text(json.dumps(manifest | {"chunk": 3}))
    with pytest.raises(jaxpdae.ProblemError, match="sweep.json is damaged"):
        jaxpdae.load_sweep(folder)


def test_results_that_stay_on_disk_are_checked_as_they_are_read(folder, monkeypatch):
    monkeypatch.setattr("jaxpdae._sweeping.stored.stays_on_disk", lambda *_: True)
    runs, path = jaxpdae.load_sweep(folder), folder / "chunk-000001.npz"
    path.write_bytes(path.read_bytes().replace(runs.u[1].tobytes()[-16:], bytes(16)))
    with pytest.warns(jaxpdae.AccuracyWarning, match="chunk-000001.npz: damaged"):
        assert np.isnan(runs.u[1]).all()
