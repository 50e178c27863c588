"""Annotating published files changes nothing unasked, and gives the validators nothing new to object to."""

from collections import Counter

import h5py
import numpy as np
import pynwb
import pytest

import nwb_mixdpfa as mx
from tests.results.made_up import assert_same, fits_of, snapshot

pytestmark = pytest.mark.filterwarnings("ignore")  # the files' own faults

WINDOWS = {
    "nwb/dandi000006_alm.nwb": (600, 620),  # NWB 2.0.2
    "nwb/dandi000140_pmd.nwb": (0, 20),
    "nwb/human_mtl.nwb": None,
    "nwb/units_under_acquisition.nwb": None,
    "allen_layout/session.nwb": (315, 335),  # takes in an invalid time
}
# Suggestions that follow from the format: the module is ours alone, and an unbroken epoch is one interval.
BY_DESIGN = {("check_processing_module_name", "mixdpfa"), ("check_single_row", "window__intervals")}
# Links to rows 0 and 1 look like a flag, and there is just one cluster.
WITH_TWO_UNITS = {("check_column_binary_capability", "window__units"), ("check_single_row", "window__clusters")}


def validator_messages(path, cached):
    if pynwb.__version__.startswith("2."):
        errors, _ = pynwb.validate(paths=[str(path)], use_cached_namespaces=cached)
    else:
        errors = pynwb.validate(path=str(path), use_cached_namespaces=cached)
    return Counter(map(str, errors))


def inspector_messages(path):
    # On allensdk's old stack, nwbinspector installs but cannot be imported.
    nwbinspector = pytest.importorskip("nwbinspector", exc_type=ImportError)
    messages = nwbinspector.inspect_nwbfile(path, skip_validate=True)
    return Counter((message.check_function_name, message.object_name) for message in messages)


@pytest.fixture(scope="module", params=WINDOWS)
def files(request, recordings, tmp_path_factory):
    """A published file, and its annotated copy."""
    source, window = recordings / request.param, WINDOWS[request.param]
    if window is None:
        session = mx.load(source)
        first = session.spike_times(session.units.index[0])[0]
        window = (first, first + 20)
    fits = fits_of(source, {"window": window}, min_rate=0)
    output = mx.write_results(fits, source, output=tmp_path_factory.mktemp("real") / "annotated.nwb", unit_columns=True)
    assert_same(mx.read_results(output), fits)
    return source, output


def test_nothing_changes_and_pynwb_is_content(files):
    source, output = files
    found = snapshot(output)
    assert_no_attribute_that_the_schema_lacks(source, found)
    after = {path: item for path, item in found.items() if "/mixdpfa" not in path}
    before = snapshot(source)
    labelled = {path.rpartition("/")[0] for path in found if "/mixdpfa_window_" in path}
    assert len(labelled) == (0 if "allen" in str(source) else 1)
    for table in labelled:
        del after[table][0]["colnames"], before[table][0]["colnames"]
        with h5py.File(source) as old, h5py.File(output) as new:
            np.testing.assert_array_equal(new[table].attrs["colnames"][:-2], old[table].attrs["colnames"])
    dates, earlier = (items.pop("/file_create_date")[-1] for items in (after, before))
    assert dates[:-1] == earlier
    if "object_id" in before["/"][0]:
        assert after["/"][0].pop("object_id") != before["/"][0].pop("object_id")
    assert after == before
    cached = "human" not in source.name  # that file's cached schema names a part that it lacks
    if messages := validator_messages(output, cached):
        assert not messages - validator_messages(source, cached)
    with pynwb.NWBHDF5IO(output) as reader:
        units = reader.read().processing["mixdpfa"]["window__units"]
        assert list(units["unit"].table.id[:][units["unit"].data[:]]) == list(units["unit_id"][:])


def assert_no_attribute_that_the_schema_lacks(source, found):
    ours = {path: item[0] for path, item in found.items() if path.startswith("/processing/mixdpfa")}
    series = [attributes for path, attributes in ours.items() if path.endswith("/data")]
    assert series or "acquisition" in source.name
    if found["/"][0]["nwb_version"][1] < "'2.5" and "/specifications/core" in found:
        assert not any("offset" in attributes for attributes in series)
    if "allen" in str(source):  # hdmf-common 1.1.3
        indices = [attributes for path, attributes in ours.items() if path.endswith("_index")]
        assert indices and not any("description" in attributes for attributes in indices)


def test_nwbinspector_has_no_new_objection(files):
    source, output = files
    new = set(inspector_messages(output) - inspector_messages(source))
    assert new <= BY_DESIGN | (WITH_TWO_UNITS if "acquisition" in source.name else set())
