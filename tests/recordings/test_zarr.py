"""NWB-Zarr. hdmf-zarr 0.13 wrote the store in the archive, from the values that are asserted here.

The stores of Zarr 3 are written by the zarr package, with the attributes that hdmf-zarr 0.14 gives them.
"""

import json
import os
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import nwb_mixdpfa as mx
from nwb_mixdpfa.recordings.nwb.zarr_store import open_zarr_path

from .small_files import binned


@pytest.fixture
def store(tmp_path):
    zipfile.ZipFile(Path(__file__).with_name("hdmf_zarr_0.13.zip")).extractall(tmp_path / "a.nwb.zarr")
    return tmp_path / "a.nwb.zarr"


def serve(server, store, at):
    server.files |= {f"{at}/{p.relative_to(store).as_posix()}": p.read_bytes() for p in store.rglob("*") if p.is_file()}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("place", ["disk", "server", "dandi"])
def test_a_store_is_read_whole(store, server, place):
    serve(server, store, "/a.nwb.zarr")
    metadata = {"encodingFormat": "application/x-zarr", "contentUrl": ["x/download/", f"{server.url}/a.nwb.zarr/"]}
    server.files["/api/assets/1/"] = json.dumps(metadata).encode()
    server.faults = [400] * (place == "dandi")
    addresses = {"disk": store, "server": f"{server.url}/a.nwb.zarr", "dandi": f"{server.url}/api/assets/1/download/"}
    session = mx.load(addresses[place])
    assert session.units["region"].to_dict() == {10: "CA1", 11: "DG", 12: "HPC"}
    assert (session.identifier, session.start_time.year, set(session.units["quality"])) == ("zid", 2020, {"good"})
    for row in range(3):
        np.testing.assert_array_equal(session.spike_times(10 + row), np.arange(row + 1, 50, 0.7))
    assert session.trials(where="side = r").tolist() == [[6, 9]]
    assert session.epochs.loc["rest_1", "stop_time"] == 20
    assert binned(session, (38, 42), bin_size=1.0).isnull().all("unit").values.tolist() == [False, False, True, True]
    assert session.time_series("xy", start=2, stop=5).values.tolist() == [[4, 5], [6, 7], [8, 9]]  # linked timestamps
    assert session.time_series("speed").values.tolist() == list(range(0, 20, 2))
    assert session.time_series("r")["time"].values[:2].tolist() == [1, 1.5]


class Trap:
    def __init__(self, mark):
        self.mark = mark

    def __reduce__(self):
        return os.mkdir, (str(self.mark),)


@pytest.mark.filterwarnings("ignore:Results will not record")
@pytest.mark.parametrize("slot", ["filters", "compressor"])
def test_nothing_is_unpickled(store, tmp_path, slot):
    def poison(name):
        description = json.loads((store / name / ".zarray").read_text()) | {"filters": None, "compressor": None}
        description[slot] = [{"id": "pickle"}] if slot == "filters" else {"id": "pickle"}
        (store / name / ".zarray").write_text(json.dumps(description))
        (store / name / "0").write_bytes(pickle.dumps(Trap(tmp_path / "ran")))

    for name in (
        "units/quality",
        "units/electrode_group",
        "identifier",
        "general/extracellular_ephys/electrodes/group",
    ):
        poison(name)
    with pytest.warns(UserWarning, match="pickled: /units/quality"):
        assert mx.load(store).units["region"].tolist() == ["CA1", "DG", "HPC"]
    poison("units/spike_times")
    with pytest.raises(mx.InputError, match=r"spike_times .* is pickled"):
        mx.load(store)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("damage", "message"), [(Path.unlink, "is missing"), (lambda p: p.write_bytes(b"x"), "decoded")]
)
def test_a_lost_chunk_is_not_read_as_zeros(store, damage, message):
    damage(store / "units" / "spike_times" / "3")
    with pytest.raises(mx.InputError, match=f"damaged.*{message}"):
        mx.load(store).spike_times(12)


def test_a_pickled_identifier_and_a_lost_table_are_mentioned(store):
    description = json.loads((store / "identifier" / ".zarray").read_text()) | {"filters": [{"id": "pickle"}]}
    (store / "identifier" / ".zarray").write_text(json.dumps(description))
    (store / "intervals" / "trials" / "side" / ".zarray").unlink()
    with pytest.warns(UserWarning):
        notes = " ".join(mx.load(store).notes)
    assert "record the store's identifier" in notes and "left out: /intervals/trials/side" in notes


@pytest.fixture(scope="module")
def zarr():
    return pytest.importorskip("zarr", minversion="3")


def write_zarr_3(zarr, path, **coding):
    """Three units whose areas are their groups', six trials and a series."""
    rng = np.random.default_rng(0)
    groups = [f"/general/extracellular_ephys/{name}" for name in ("a", "b", "a")]
    arrays = {
        "identifier": "third",
        "session_start_time": "2024-01-02T03:04:05+00:00",
        "units/id": [4, 5, 6],
        "units/spike_times": np.sort(rng.uniform(0, 30, (3, 40))).ravel(),
        "units/spike_times_index": np.uint8([40, 80, 120]),
        "units/electrode_group": groups,
        "units/n_bursts": [0, 0, 0],
        "intervals/trials/id": np.arange(6),
        "intervals/trials/start_time": 5.0 * np.arange(6),
        "intervals/trials/stop_time": 5.0 * np.arange(6) + 2,
        "intervals/trials/contrast": [0.5, 0, 1, 1, 0, 0.5],
        "intervals/trials/side": list("lrllrr"),
        "acquisition/speed/data": rng.normal(size=60),
        "acquisition/speed/timestamps": np.arange(60) / 2,
        "acquisition/eye/data": rng.normal(size=60),
    }
    root = zarr.create_group(path, zarr_format=3, attributes={"nwb_version": "2.9.0"})
    for name, values in arrays.items():
        values = np.asarray(values)
        options = coding if values.size > 20 else {}
        array = root.create_array(
            name, shape=values.shape, dtype=str if values.dtype.kind == "U" else values.dtype, **options
        )
        array[...] = values
    root["units/electrode_group"].attrs["_DTYPE"] = "object_reference"
    root["acquisition/eye"].attrs["_LINKS"] = [
        {"source": ".", "path": "/acquisition/speed/timestamps", "name": "timestamps"}
    ]
    for group, area in zip(groups, ("CA1", "DG"), strict=False):
        root.create_group(group, attributes={"location": area})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that consolidated metadata are not yet in the specification
        zarr.consolidate_metadata(path)
    return arrays


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("place", ["disk", "/a.nwb.zarr", "/a.nwb", "/day1/"])
def test_zarr_3_is_read_whatever_its_folder_is_called(zarr, tmp_path, server, place):
    written = write_zarr_3(zarr, tmp_path / "a", chunks=(16,))
    serve(server, tmp_path / "a", place.rstrip("/"))
    session = mx.load(tmp_path / "a" if place == "disk" else server.url + place)
    assert session.units["region"].to_dict() == {4: "CA1", 5: "DG", 6: "CA1"}
    assert session.units[["electrode_group", "n_bursts"]].values.tolist() == [["a", 0], ["b", 0], ["a", 0]]
    assert (session.identifier, session.start_time.year) == ("third", 2024)
    np.testing.assert_array_equal(session.spike_times(5), written["units/spike_times"][40:80])
    assert session.trials(where=["side = r", "contrast > 0"]).tolist() == [[25, 27]]
    assert session.time_series("eye", start=3).values.tolist() == written["acquisition/eye/data"][6:].tolist()


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_any_array_is_read_as_the_zarr_package_wrote_it(zarr, tmp_path_factory, data):
    def draw(*options):
        return data.draw(st.sampled_from(options))

    shape, codecs = draw((23,), (9, 5), (4, 3, 5)), zarr.codecs
    dtype, chunks = draw("f8", "f4", ">i4", "u1", "bool", "U3", str), tuple(draw(2, 3, 7) for _ in shape)
    options = {"zarr_format": 2, "order": draw("C", "F")}
    if draw(True, True, False):
        options = {
            "compressors": draw(
                None, codecs.ZstdCodec(), codecs.BloscCodec(), [codecs.GzipCodec(), codecs.Crc32cCodec()]
            ),
            "filters": draw(None, [codecs.TransposeCodec(order=np.roll(range(len(shape)), 1).tolist())]),
            "chunk_key_encoding": {"name": draw("default", "v2"), "separator": draw("/", ".")},
            "shards": draw(None, {"shape": tuple(2 * n for n in chunks), "index_location": draw("start", "end")}),
        }
    values = np.random.default_rng(0).integers(0, 3, shape).astype(dtype)
    values[:4] = "" if values.dtype.kind == "U" else 0  # chunks that are left out
    path = tmp_path_factory.mktemp("array")
    root = zarr.create_group(path, zarr_format=options.pop("zarr_format", 3))
    root.create_array("x", shape=shape, dtype=dtype, chunks=chunks, **options)[...] = values
    rows = data.draw(st.slices(shape[0]))
    rows = slice(rows.start, rows.stop)
    assert open_zarr_path(path).array("/x")[rows].tolist() == values[rows].tolist()


def everything(path):
    session = mx.load(path)
    return repr(
        [
            (session.identifier, session.start_time, session.units.to_dict()),
            [session.spike_times(unit).tolist() for unit in session.units.index],
            binned(session, (0, 45), bin_size=1.0).values.tolist(),
            [table.to_dict() for table in session.intervals.values()],
            [session.time_series(name).to_dict() for name in session.time_series_names],
        ]
    )


@pytest.fixture(scope="module", params=["hdmf-zarr 0.13", "zstd", "blosc", "shards"])
def sound(request, tmp_path_factory):
    """A store, the files of its chunks, and all that is read from it."""
    path = tmp_path_factory.mktemp("sound") / "a.nwb.zarr"
    if request.param.startswith("hdmf"):
        zipfile.ZipFile(Path(__file__).with_name("hdmf_zarr_0.13.zip")).extractall(path)
    else:
        zarr = request.getfixturevalue("zarr")
        coding = {"blosc": {"compressors": zarr.codecs.BloscCodec()}, "shards": {"shards": (32,), "compressors": None}}
        write_zarr_3(zarr, path, chunks=(16,), **coding.get(request.param, {}))
    files = [file for file in path.rglob("*") if file.is_file() and file.name[0] not in ".z"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return path, sorted(file for file in files if "specifications" not in file.parts), everything(path)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_a_cut_or_missing_chunk_is_never_read_as_data(sound, data):
    path, files, expected = sound
    file = data.draw(st.sampled_from(files))
    whole = file.read_bytes()
    kept = data.draw(st.none() | st.integers(0, len(whole) - 1))
    file.unlink() if kept is None else file.write_bytes(whole[:kept])
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = everything(path)
    except mx.InputError as error:
        assert "damaged" in str(error)
    else:
        # Zarr 3 itself cannot tell a lost chunk in the middle of a series from one of zeros.
        is_named = kept is None and "data" in file.parts and any("not stored" in str(w.message) for w in caught)
        assert found == expected or is_named
    finally:
        file.write_bytes(whole)


@pytest.mark.filterwarnings("ignore::UserWarning")  # the notes are compared
def test_the_real_copy_in_zarr_3_equals_its_hdf5_file(recordings, tmp_path):
    zipfile.ZipFile(recordings / "nwb" / "hdmf_zarr_0.14.zip").extractall(tmp_path)
    copy, file = (
        mx.load(tmp_path / "real_dandi000006_alm.nwb.zarr"),
        mx.load(recordings / "nwb" / "dandi000006_alm.nwb"),
    )
    assert copy.units.equals(file.units) and copy.intervals["trials"].equals(file.intervals["trials"])
    ours, theirs = (binned(session, "trials") for session in (copy, file))
    xr.testing.assert_identical(ours.assign_attrs(source=theirs.attrs["source"]), theirs)
    xr.testing.assert_identical(copy.time_series("lick_left_times"), file.time_series("lick_left_times"))
    assert copy.notes == file.notes
