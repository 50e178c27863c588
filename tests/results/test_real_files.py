"""Annotating published files changes nothing in them, and gives the validators nothing new to object to."""

from collections import Counter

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
    nwbinspector = pytest.importorskip("nwbinspector")
    messages = nwbinspector.inspect_nwbfile(path, skip_validate=True)
    return Counter((message.check_function_name, message.object_name) for message in messages)


def annotate(source, window, output):
    if window is None:
        session = mx.load(source)
        first = session.spike_times(session.units.index[0])[0]
        window = (first, first + 20)
    fits = fits_of(source, {"window": window}, min_rate=0)
    assert_same(mx.read_results(mx.write_results(fits, source, output=output)), fits)
    return output


@pytest.mark.parametrize("name", WINDOWS)
def test_nothing_changes_and_nothing_new_is_objected_to(recordings, tmp_path, name):
    source = recordings / name
    output = annotate(source, WINDOWS[name], tmp_path / "annotated.nwb")
    after = {path: item for path, item in snapshot(output).items() if not path.startswith("/processing/mixdpfa")}
    assert after == snapshot(source)
    cached = "human" not in name  # that file's cached schema names a part that it lacks
    assert not validator_messages(output, cached) - validator_messages(source, cached)
    with pynwb.NWBHDF5IO(output) as reader:
        units = reader.read().processing["mixdpfa"]["window__units"]
        rows = units["unit"].data[:]
        assert list(units["unit"].table.id[:][rows]) == list(units["unit_id"][:])
    new = set(inspector_messages(output) - inspector_messages(source))
    assert new <= BY_DESIGN | (WITH_TWO_UNITS if len(rows) == 2 else set())


def test_allensdk_reads_an_annotated_file(recordings, tmp_path):
    ecephys = pytest.importorskip("allensdk.brain_observatory.ecephys.ecephys_session")
    source = recordings / "allen_layout/session.nwb"
    output = annotate(source, (315, 335), tmp_path / "annotated.nwb")
    before, after = (ecephys.EcephysSession.from_nwb_path(str(path)) for path in (source, output))
    assert len(after.units) == 94
    assert_same(after.units, before.units)
    assert_same(after.channels, before.channels)
