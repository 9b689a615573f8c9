"""wandb's own settings and logins hold. No test reaches a server."""

import os
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import wandb
from wandb.sdk.lib import wbauth

from mdtorch.runs import tracking, uploader

KEY = "0" * 40
LOGGER = {"project": None, "entity": None, "name": None, "group": None, "timeout": 5}


@pytest.fixture(autouse=True)
def new_user(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("WANDB_", "NETRC"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.setenv("WANDB_PROGRAM", "")  # so that what the uploader sets is undone
    monkeypatch.delenv("WANDB_PROGRAM")
    monkeypatch.setattr("sys.argv", ["mdtorch"])
    wandb.teardown()
    wbauth.unauthenticate_session(update_settings=False)
    yield
    wandb.teardown()
    wbauth.unauthenticate_session(update_settings=False)


def write_settings(line):
    Path("wandb").mkdir()
    Path("wandb/settings").write_text(f"[default]\n{line}\n")


def asked_of_wandb(monkeypatch, mode="auto"):
    calls = []

    def init(**arguments):
        calls.append(arguments)
        return SimpleNamespace(define_metric=lambda *_, **__: None)

    monkeypatch.setattr(wandb, "init", init)
    uploader.Uploader().start({"logger": {**LOGGER, "mode": mode}}, "run", "id", ["mdtorch"])
    return calls[0]


@pytest.mark.parametrize(
    ("file", "host"), [(".netrc", None), ("_netrc", None), (".netrc", "http://127.0.0.1:9")]
)
def test_a_login_is_found_where_wandb_writes_it(file, host, monkeypatch):
    if host:
        write_settings(f"base_url = {host}")
    Path(file).touch()
    assert asked_of_wandb(monkeypatch)["mode"] == "offline"
    wbauth.write_netrc_auth(host=host or wandb.Settings().base_url, api_key=KEY)
    assert KEY in Path(file).read_text()
    assert asked_of_wandb(monkeypatch)["mode"] == "online"


@pytest.mark.parametrize("mode", ["offline", "disabled"])
def test_the_mode_that_wandb_is_set_to_holds(mode, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    write_settings(f"mode = {mode}\nproject = theirs")
    asked = asked_of_wandb(monkeypatch)
    assert (asked["mode"], asked["project"]) == (mode, "theirs")
    assert asked_of_wandb(monkeypatch, "online")["mode"] == "online"


def test_an_abandoned_upload_is_reported(monkeypatch, capsys):
    assert asked_of_wandb(monkeypatch)["settings"].finish_timeout_raises

    def finish(exit_code):
        raise TimeoutError("Timed out finishing run.")

    slow = uploader.Uploader()
    slow.directory = Path("run")
    slow.run = SimpleNamespace(
        disabled=False, offline=False, url="address", dir="run/wandb/one/files", finish=finish
    )
    slow.finish(failed=False)
    assert f"wandb sync --include-online {Path.cwd()}/run/wandb/one`" in capsys.readouterr().err


def test_an_offline_run_resumes_under_its_own_program_and_can_ask_to_stop(monkeypatch, capfd):
    asked = asked_of_wandb(monkeypatch)
    assert (asked["mode"], asked["resume"]) == ("offline", "allow")
    assert asked["settings"].program == wandb.setup().settings.program == "mdtorch"
    asked["settings"].stop_fn()
    assert capfd.readouterr().out.encode().endswith(uploader.STOP)


def test_the_stop_button_is_a_ctrl_c_that_needs_no_signal_from_outside(monkeypatch):
    script = f"import os, sys; os.write(1, {uploader.STOP!r} + b'there'); sys.stdin.read()"
    Path("stopping.py").write_text(script)
    monkeypatch.setattr(uploader, "__file__", "stopping.py")
    config = SimpleNamespace(logger=SimpleNamespace(kind="wandb", timeout=5), as_tree=dict)
    received = []
    before = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        tracker = tracking.Tracker(config, Path("run"), "id")
        while not received and tracker.process.poll() is None:
            time.sleep(0.01)
    finally:
        signal.signal(signal.SIGINT, before)
    assert received == [signal.SIGINT] and tracker.finish(failed=False) == "there"


def test_a_stalled_uploader_holds_up_neither_the_solve_nor_its_end(monkeypatch, capsys):
    Path("stalled.py").write_text("import time; time.sleep(600)")
    monkeypatch.setattr(uploader, "__file__", "stalled.py")
    monkeypatch.setattr(tracking, "GRACE", 0.0)
    config = SimpleNamespace(logger=SimpleNamespace(kind="wandb", timeout=0.1), as_tree=dict)
    tracker = tracking.Tracker(config, Path("run"), "id")
    for step in range(20_000):
        tracker.log(step, {"loss": 1.0})
    assert tracker.finish(failed=False) == "" and "not whole" in capsys.readouterr().err
