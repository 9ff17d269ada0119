"""The progress bar, in each place that it can be shown."""

import sys
from types import SimpleNamespace

from gaugeopt.progress import Bar


def run():
    with Bar("a <b>", 4, True) as bar:
        bar.advance("a long note " * 20)
        bar.advance("short")
        bar.finish("done")


def test_a_file_gets_whole_lines(capsys):
    run()
    text = capsys.readouterr().out
    assert "\r" not in text and [line.split()[3] for line in text.splitlines()] == [
        "1/4",
        "2/4",
        "2/2",
    ]


def test_a_terminal_gets_one_line_that_fits_and_leaves_nothing_behind(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "60")
    run()
    text = capsys.readouterr().out
    assert text.count("\n") == 1
    assert [len(line) for line in text.rstrip("\n").split("\r")[2:]] == [59] * 3


def test_a_notebook_gets_one_element_that_is_updated(capsys, monkeypatch):
    made, updates = [], []

    def display(forms, raw, display_id):
        made.append(forms)
        return SimpleNamespace(update=lambda forms, raw: updates.append(forms["text/html"]))

    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    run()
    assert (len(made), len(updates), capsys.readouterr().out) == (1, 3, "")
    assert 'a &lt;b&gt; <progress value="2" max="2"' in updates[-1]
