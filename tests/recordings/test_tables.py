from datetime import time, timedelta

import openpyxl
import pytest

import nwb_mixdpfa as mx

from .small_files import poisson_spikes, write_nwb

CLEAN = "name,start,stop\nrest,0.5,10.25\nrêve,12,1250.5\nrest,1300,1400\n"
EPOCHS = {"rest_1": [0.5, 10.25], "rêve_1": [12, 1250.5], "rest_2": [1300, 1400]}


def load(tmp_path, content, kind="epochs_file", spikes=None):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return mx.load(spikes or {1007: [0.1], 8: [0.2], 9: [0.3]}, **{kind: path})


def spans(session):
    return {name: [start, stop] for name, start, stop, *_ in session.epochs.itertuples()}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("10.25", "１０．２５"),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", "   ", " , ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", ",,\n", "\n\n,,\n")),
        CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250").replace("1300", "1.300"),
        CLEAN.replace("1250.5", '"1,250.5"').replace("1300", '"1,300"'),
        CLEAN.replace("name,start,stop", "Epoch Name,START_TIME,End (s)"),
        CLEAN.replace("ê", "e\u0302"),
        "Epochs of mouse 3, day 2\n\n" + CLEAN + "# checked\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        ",onset,duration,trial_type\n0,0.5,9.75,rest\n1,12,1238.5,rêve\n2,1300,100,rest\n",
        "stop [ms],start [ms],label\n1400000,1300000,rest\n10250,500,rest\n1250500,12000,rêve\n",
        "name,start,stop\nrest_1,0.5 s,10.25 s\nrêve_1,12 s,1250.5 s\nrest_2,1300 s,1400 s\n",
    ],
)
def test_epochs_as_people_save_them(tmp_path, content):
    assert spans(load(tmp_path, content)) == EPOCHS


def test_a_legacy_code_page_is_not_guessed_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="line 3 is not UTF-8.*'rêve'"):
        assert spans(load(tmp_path, CLEAN.encode("cp1252"))) == EPOCHS
    with pytest.raises(mx.InputError, match="line 2 is not UTF-8"):
        load(tmp_path, "name,start,stop\nпокой,0,1\n".encode("cp1251"))


def test_epochs_from_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on this mouse"])
    sheet = book.create_sheet("day 1")
    for row in (["Day 1"], [], [None, "Name", "Start", "Stop"], [None, "rest", 1.234, "10,5"]):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert spans(load(tmp_path, (tmp_path / "book.xlsx").read_bytes())) == {"rest_1": [1.234, 10.5]}
    book.copy_worksheet(sheet)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(mx.InputError, match="several sheets"):
        load(tmp_path, (tmp_path / "book.xlsx").read_bytes())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;start;stop\nrest;0;1.250\n", "line 2: '1.250' could be 1.25 or 1250"),
        ("name\tstart\tstop\nrest\t0\t1,250\n", "could be 1.25 or 1250"),
        ("name,start,stop\nrest,0,5,10,5\n", "line 2 has 5 values for 3"),
        ("name,start,stop\nrest,0,10\nrun,10,\n", "line 3: stop is '', not a number"),
        ("name,start,stop\nrest,00:10,00:20\n", "'00:10', not a number"),
        ("name,start,stop\nrest,20,10\n", "not after its start"),
        ("name,start_ms,stop\nrest,0,10\n", "unit for one time"),
        ("name,start,onset,stop\nrest,0,1,10\n", "several columns"),
        ("name,start,stop\na,5,10\nb,10,20\nTotal,15,30\n", "line 4 adds up"),
        ("rest,0,10\n", "no row of column names"),
        ("name,start,stop\n", "no rows"),
        ("", "no row of column names"),
        (b"\xd0\xcf\x11\xe0 old", r"\.xls format"),
        (b"PK\x03\x04 broken", "Excel workbook"),
    ],
)
def test_ambiguous_epochs_are_refused(tmp_path, content, message):
    with pytest.raises(mx.InputError, match=message):
        load(tmp_path, content)


def test_the_files_epochs_are_the_default_choice(tmp_path):
    session = load(tmp_path, "name,start,stop\nrun,20,30\nrest,0,10\n", spikes=poisson_spikes())
    assert list(mx.bin_spikes(session)) == ["rest_1", "run_1"]


@pytest.mark.parametrize(
    "content",
    [
        "unit_id,region,cell_type,depth\n9,LP,=1+1,2.5\n1007,CA1,PV,1\n8,CA1,,3\n",
        "Unit labels\nUnit ID;Brain Area;Cell Type;DEPTH\n9,0;LP ;=1+1;2,5\n1.007;CA1;PV;1\n008;CA1;NA;3\n",
        "\tcluster_id\tlocation\tcell_type\tdepth\n0\t9.0\tLP\t=1+1\t2.5\n1\t1,007\tCA1\tPV\t1\n2\t8\tCA1\t\t3\n",
    ],
)
def test_unit_labels_as_people_save_them(tmp_path, content):
    units = load(tmp_path, content, "units_file").units.drop(columns="n_spikes")
    assert units.to_dict("list") == {
        "region": ["CA1", "CA1", "LP"],
        "cell_type": ["PV", "", "=1+1"],
        "depth": [1, 3, 2.5],
    }


def test_rows_and_units_that_do_not_meet_are_mentioned(tmp_path):
    with pytest.warns(UserWarning):
        session = load(tmp_path, "unit,region\n8,CA1\n9,ca1\n55,LP\n", "units_file")
    assert session.units["region"].tolist() == ["unknown", "CA1", "ca1"]
    for part in ("not units of this recording: 55", "no row in", "differ only in case"):
        assert part in " ".join(session.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("unit,region\n8,CA1\n8,LP\n", "line 3 gives unit 8 again"),
        ("unit,region\n0,CA1\n1,LP\n", "whose ids are 1007"),
        ("unit,region,Region\n8,CA1,LP\n", "several columns called 'region'"),
        ("region,depth\nCA1,3\n", "a column called unit_id"),
        ('unit,region\n8,"CA1\n9,LP\n1007,LP\n', "quote is not closed"),
    ],
)
def test_ambiguous_unit_labels_are_refused(tmp_path, content, message):
    with pytest.raises(mx.InputError, match=message):
        load(tmp_path, content, "units_file")


def test_a_word_among_numbers_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="line 3: '#DIV/0!' is not a number"):
        load(tmp_path, "unit,depth\n0,1\n1,#DIV/0!\n2,3\n3,4\n", "units_file", poisson_spikes(4))


MINUTES = {"rest_1": [0, 330], "task_1": [330, 1200]}
ROWS = "rest,0,5.5\ntask,5.5,20\n"


@pytest.mark.filterwarnings("ignore:The times in")
@pytest.mark.parametrize(
    "content",
    [
        "name,start,stop,unit\nrest,0,5.5,min\ntask,330,1200,s\n",
        "name,start,stop,Zeiteinheit\nrest,0,5.5,Minutes\ntask,5.5,20,\n",
        "name,start,start_unit,end,end_unit\nrest,0,s,5.5,min\ntask,330000,ms,20,min\n",
        "name,start,stop\n,(min),(min)\n" + ROWS,
        "Mouse 3 (all times in minutes)\nname,start,stop\n" + ROWS,
        ",Time (min),\nname,start,stop\n" + ROWS,
        "name,start,stop\n" + ROWS + "# units: min\n",
        "name,start,stop\nrest,0,5.5 min\ntask,5.5 min,20 min\n",
        "name,start,stop\nrest,00:00:00,0:05:30\ntask,0 days 00:05:30,00:20:00.000\n",
        "name,start (mm:ss),stop (mm:ss)\nrest,0:00,5:30\ntask,5:30,20:00\n",
        "A 20 min session, 3 hours after dosing\nname,start,stop\nrest,0,330\ntask,330,1200\n",
        "Times in minutes are in the notebook\nname,start (s),stop (s)\nrest,0,330\ntask,330,1200\n",
    ],
)
def test_the_unit_of_time_is_read_wherever_it_is_given(tmp_path, content):
    assert spans(load(tmp_path, content)) == MINUTES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,start,stop\nrest,5,20 min\n", "unit for one time but not for 'start'"),
        ("name,start,stop\nrest,5,00:20:00\n", "unit for one time but not for 'start'"),
        ("name,start,stop,unit\nrest,0,900,frames\n", "in frames"),
        ("name,start_sample,stop_sample\nrest,0,900\n", "in sample"),
        ("name,start,stop,unit\nrest,0,900,fortnights\n", "not a known unit"),
        ("name,start (s),stop (s),unit\nrest,0,900,min\n", "Keep one"),
        ("name,start,stop,duration (min)\nrest,5,20,15\n", "seem to share it"),
        ("Protocol (minutes)\nname,start,stop\n" + ROWS, "may be in minutes"),
        ("name,start,stop,note\nrest,0,5,times in ms\n", "may be in ms"),
        ("mouse,name,start,stop\nm1,rest,0,300\n,task,300,600\nm2,rest,0,280\n", "several recordings.*m1, m2"),
        ("session,start,stop\nm1,0,300\nm2,0,280\n", "several recordings"),
    ],
)
def test_doubtful_units_and_recordings_are_refused(tmp_path, content, message):
    with pytest.raises(mx.InputError, match=message):
        load(tmp_path, content)


def test_a_workbooks_formats_and_names_count(tmp_path):
    def read(stop, form, title="Sheet"):
        book = openpyxl.Workbook()
        book.active.title = title
        for row in (["name", "start", "stop"], ["rest", 0, stop]):
            book.active.append(row)
        book.active["C2"].number_format = form
        book.save(tmp_path / "book.xlsx")
        return spans(load(tmp_path, (tmp_path / "book.xlsx").read_bytes()))["rest_1"]

    assert read(time(0, 5, 30), "h:mm:ss") == read(timedelta(seconds=330), "[mm]:ss") == [0, 330]
    assert read(5.5, '0.0 "min"') == [0, 330]
    with pytest.raises(mx.InputError, match="minutes and seconds or hours and minutes"):
        read(time(5, 30), "h:mm")
    with pytest.raises(mx.InputError, match="may be in min"):
        read(5.5, "General", "epochs (min)")


def test_a_table_for_many_recordings_gives_each_its_own_rows(tmp_path):
    path = write_nwb(tmp_path / "m2.nwb")
    with pytest.warns(UserWarning, match="only the 1 rows"):
        assert spans(load(tmp_path, "file,name,start,stop\nm1.nwb,a,0,3\nm2.nwb,a,0,2\n", spikes=path)) == {
            "a_1": [0, 2]
        }
    with pytest.warns(UserWarning, match="only the 2 rows"):
        session = load(tmp_path, "session,unit,area\nm1,5,A\nm2,5,B\nm2,2,C\n", "units_file", path)
    assert session.units["region"].tolist() == ["B", "C"]
    with pytest.raises(mx.InputError, match="several recordings"):
        load(tmp_path, "session,unit,area\nx,5,A\ny,2,B\n", "units_file", path)
    with pytest.warns(UserWarning, match="overlap in time"):
        load(tmp_path, "who,name,start,stop\nx,a,0,3\ny,a,0,2\n")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("header", "ids", "found"),
    [
        *((header, [1, 2, 5], "ABC") for header in ("cluster_id", "unit_name", "unit_id")),
        ("cluster_id", range(6), "BCF"),  # with rows for clusters that were not converted
        ("unit_id", [0, 1, 2], "ABC"),
        ("si_unit_id", ["z", "y", "x"], "CBA"),
        ("cluster_id", [0, 1, 2], "fits both"),
        ("unit_id", [1, 2, 3], "counts the units from 1"),
    ],
)
def test_rows_find_their_units_by_the_sorters_ids(tmp_path, header, ids, found):
    path = write_nwb(tmp_path / "a.nwb", poisson_spikes(), unit_name=["1", "2", "5"], si_unit_id=["x", "y", "z"])
    content = f"{header},area\n" + "".join(f"{unit},{area}\n" for unit, area in zip(ids, "ABCDEF", strict=False))
    if " " in found:
        with pytest.raises(mx.InputError, match=found):
            load(tmp_path, content, "units_file", path)
    else:
        assert "".join(load(tmp_path, content, "units_file", path).units["region"]) == found


def test_a_line_of_units_leaves_a_column_numbers(tmp_path):
    with pytest.warns(UserWarning, match="not units of this recording"):
        session = load(tmp_path, "unit,depth\n,µm\n1007,1\n8,2.5\n9,3\n", "units_file")
    assert session.units["depth"].tolist() == [1, 2.5, 3]
