"""NWB-Zarr. hdmf-zarr 0.13 wrote the store in the archive, from the values that are asserted here."""

import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

import nwb_mixdpfa as mx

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
