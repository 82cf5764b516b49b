"""Progress: a bar for long work that is watched, and nothing in a pipe."""

import io
import sys
import threading
import types

import pytest
import reference as ref

import control_multinoise as mn
from control_multinoise._support import progress as _progress

CALLS = {
    "robust_margin": lambda **options: mn.robust_margin(ref.pendulum(), [48, 12], **options),
    "robust_design": lambda **options: mn.robust_design(ref.pendulum(), 1, 1, **options),
    "robust_tradeoff": lambda **options: mn.robust_tradeoff(
        ref.pendulum(), 1, 1, points=4, **options
    ),
}


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def write(self, text):
        count = super().write(text)
        if "50%" in text:
            self.drawn.set()
        return count


class Terminal(Screen):
    def isatty(self):
        return True


class Notebook(Screen):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_long_work_shows_a_bar_by_itself(kind, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := kind())
    monkeypatch.setattr(_progress, "_PATIENCE", 0.01)
    bare_pty = types.SimpleNamespace(get_terminal_size=lambda: (0, 0))
    monkeypatch.setattr(_progress, "shutil", bare_pty)  # Ours alone: pytest asks for the size too.
    with _progress.reporting("job", None) as report:
        _progress.stage(report, 0.25, 0.75)("halfway", 0.5)
        assert screen.drawn.wait(30)  # No report is needed to make it appear.
    assert "job:  50%|" in screen.getvalue() and "halfway" in screen.getvalue()
    assert "job" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("kind", "patience", "progress"),
    [(Terminal, 600, None), (Terminal, 1e-6, False), (Screen, 1e-6, None)],
    ids=["short work", "turned off", "pipe"],
)
def test_silence(name, kind, patience, progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := kind())
    monkeypatch.setattr(_progress, "_PATIENCE", patience)
    CALLS[name](progress=progress)
    assert screen.getvalue() == ""


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(("kind", "shown"), [(Terminal, "%|"), (Screen, ": starting\n")])
def test_progress_on_request(name, kind, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := kind())
    CALLS[name](progress=True)
    assert name in screen.getvalue() and shown in screen.getvalue()


def test_an_error_takes_the_bar_away(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with pytest.raises(mn.UnstableError):
        mn.robust_margin(ref.pendulum(), progress=True)
    assert "robust_margin" not in [thread.name for thread in threading.enumerate()]
