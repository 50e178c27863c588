"""What Windows does differently, imitated."""

import os
from pathlib import Path

from nwb_mixdpfa.cli import build_parser, shell
from nwb_mixdpfa.cli.source_options import bin_options
from nwb_mixdpfa.core import atomic


def test_patterns_are_expanded_where_the_shell_does_not(tmp_path):
    (folder := tmp_path / "day [1]").mkdir()
    files = [folder / name for name in ("a.nwb", "b.nwb", "c.txt")]
    for file in files:
        file.touch()
    others = ["https://host/a.nwb?b=*", str(folder / "*.mat")]
    assert shell.expand([str(folder / "*.nwb"), *others]) == [str(files[0]), str(files[1]), *others]


def test_single_quotes_are_neither_needed_nor_printed(monkeypatch):
    args = build_parser().parse_args(["cluster", "a", "-o", "b", "--epoch", "'trials[a=b]'", "--where", "'x=1'"])
    assert bin_options(args) == {"where": ["x=1"], "epochs": {"trials[a=b]": "trials[a=b]"}}
    monkeypatch.setattr(shell.sys, "platform", "win32")
    assert [shell.quoted(r"C:\data\a.nwb"), shell.quoted(r"C:\my data")] == [r"C:\data\a.nwb", r'"C:\my data"']


def test_no_lock_file_stays_where_an_open_file_cannot_be_removed(tmp_path, monkeypatch):
    held, real_open, real_close, real_unlink = {}, os.open, os.close, Path.unlink

    def opening(path, *args):
        descriptor = real_open(path, *args)
        held[descriptor] = Path(path)
        return descriptor

    def unlink(path, **options):
        if path in held.values():
            raise PermissionError
        real_unlink(path, **options)

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "_lock", lambda *_, **__: False)
        patch.setattr(os, "open", opening)
        patch.setattr(os, "close", lambda descriptor: (held.pop(descriptor, None), real_close(descriptor)))
        patch.setattr(Path, "unlink", unlink)
        with atomic.replacing(tmp_path / "a.csv") as temporary:
            temporary.write_text("a")
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]
