import shutil

import pytest

from tests.results.made_up import fits_of, write_recording


@pytest.fixture(scope="session")
def pristine(tmp_path_factory):
    return write_recording(tmp_path_factory.mktemp("pristine") / "recording.nwb")


@pytest.fixture(scope="session")
def fits(pristine):
    return fits_of(pristine)


@pytest.fixture
def recording(pristine, tmp_path):
    """A recording alone in a folder."""
    (tmp_path / "data").mkdir()
    return shutil.copy(pristine, tmp_path / "data" / "recording.nwb")


@pytest.fixture(autouse=True)
def _rescues_go_to_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
