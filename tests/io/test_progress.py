import io

from rich.console import Console

from daskdeconv.io import progress as display


def test_a_quick_step_shows_nothing(capsys, monkeypatch):
    monkeypatch.setattr(display, "QUIET_SECONDS", 1e9)
    with display.progress("Indexing", 4) as advance:
        advance(4)
    assert capsys.readouterr() == ("", "")


def test_a_slow_step_logs_its_name_as_text_unless_progress_is_off(capsys, monkeypatch):
    monkeypatch.setattr(display, "QUIET_SECONDS", 0)
    for shown in (True, False):
        with display.showing_progress(shown), display.progress("Indexing [red]:dog:", 4) as advance:
            advance(1)
    assert capsys.readouterr() == ("", "Indexing [red]:dog:: 25%\n")


def test_a_terminal_gets_a_bar_and_its_cursor_back():
    screen = io.StringIO()
    with display.Meter(Console(file=screen, force_terminal=True, _environ={"TERM": "xterm"}), 4) as meter:
        meter.show(2, "[red] half")
    assert "[red] half" in screen.getvalue()
    assert "━" in screen.getvalue()
    assert screen.getvalue().rindex("\x1b[?25h") > screen.getvalue().rindex("\x1b[?25l")
