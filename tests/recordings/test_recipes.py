"""The recipes in loaders/, on small files and a server on loopback."""

import json

import numpy as np
import pytest

from loaders import allen_session, dandi_asset, phy_folder

from .small_files import poisson_spikes, write_nwb


def test_allen(server, tmp_path, monkeypatch, capsys):
    spikes = poisson_spikes(3, rate=20.0) | {3: np.linspace(0, 60, 900)}
    epochs = {"intervals/epochs": {"start_time": [5.0], "stop_time": [58.0], "tags": [["flashes"]]}}
    path = write_nwb(tmp_path / "served.nwb", spikes, snr=[4.0, 2.0, 5.0, 6.0], tables=epochs)
    server.files["/session_123456/session_123456.nwb"] = path.read_bytes()
    monkeypatch.setenv("NWB_MIXDPFA_ALLEN_URL", server.url)
    allen_session.main(["123456", "flashes_1", "--cache-dir", str(tmp_path)])
    assert "flashes_1: 2 units × 500 bins" in capsys.readouterr().out


def test_dandi(server, tmp_path, capsys):
    def listing(paths, following=None):
        assets = [{"path": path, "metadata": {"contentUrl": ["unused", f"{server.url}/blob"]}} for path in paths]
        return json.dumps({"next": following, "results": assets}).encode()

    assets = "/dandisets/000006/versions/draft/assets/"
    server.files |= {
        "/blob": write_nwb(tmp_path / "served.nwb", poisson_spikes(3)).read_bytes(),
        f"{assets}?path=&metadata=true": listing(["sub-1/a.nwb", "sub-1/movie.avi"], f"{server.url}/second"),
        "/second": listing(["sub-2/b.nwb"]),
        f"{assets}?path=sub-2%2Fb.nwb&metadata=true": listing(["sub-2/b.nwb"]),
        f"{assets}?path=sub-3&metadata=true": listing([]),
    }
    dandi_asset.main(["000006", "--api", server.url])
    assert capsys.readouterr().out.split() == ["sub-1/a.nwb", "sub-2/b.nwb"]
    dandi_asset.main(["000006", "sub-2/b.nwb", "--window", "10", "30", "--api", server.url])
    assert "3 units × 200 bins" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="No NWB file"):
        dandi_asset.main(["000006", "sub-3", "--api", server.url])


@pytest.mark.parametrize(("words", "n_units"), [([], 3), (["--good"], 2)])
def test_phy(tmp_path, capsys, words, n_units):
    np.save(tmp_path / "spike_times.npy", np.arange(400) * 750)
    np.save(tmp_path / "spike_clusters.npy", np.arange(400) % 4)
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n0\tgood\n1\tnoise\n2\tmua\n3\tgood\n")
    phy_folder.main([str(tmp_path), "--sampling-rate", "30000", *words])
    assert f"recording: {n_units} units × 100 bins" in capsys.readouterr().out
