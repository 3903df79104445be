import os
import subprocess
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest

from tests.app.helpers import LINES, SMALL, command, summary
from torchvolt.app import inputs
from torchvolt.app.cli import main
from torchvolt.app.commands import COMMANDS, CONF, settings
from torchvolt.app.launch import declared_config, launch
from torchvolt.app.schema import dotted_keys
from torchvolt.studies import memory
from torchvolt.studies.experiment import Experiment

PUBLIC_KEYS = {
    *(
        "controllers",
        "feeder.path",
        "trace.path",
        "trace.start",
        "steps",
        "batch",
        "seed",
        "device",
        "backend",
    ),
    *("plant", "limits.q_max", "oracle.eta", "oracle.epsilon", "oracle.beta", "oracle.p_v", "oracle.p_u"),
}
BASELINES = {"uncontrolled", "known", "fixed", "chase", "li_feasible", "li_optimal"}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_the_public_keys_and_a_script(name):
    assert set(dotted_keys(declared_config(name))) >= PUBLIC_KEYS
    assert f'"{name}"' in (CONF.parent / "scripts" / f"{name}.py").read_text()


def test_the_default_config_is_the_default_experiment():
    assert inputs.experiment_of(declared_config("run")) == Experiment()


def test_every_field_of_an_experiment_has_a_key():
    def leaves(value, name=""):
        if not is_dataclass(value):
            return [name]
        above = f"{name}." if name not in ("", "control") else ""
        return [key for f in fields(value) for key in leaves(getattr(value, f.name), above + f.name)]

    renamed = {"meter_noise": "meters.noise", "unobserved": "meters.unobserved", "start": "trace.start"}
    assert {renamed.get(key, key) for key in leaves(Experiment())} <= set(dotted_keys(declared_config("run")))


@pytest.mark.parametrize("setting", settings())
def test_every_setting_runs_on_the_sce_feeder(setting):
    switch = ["switching.step=2"] if setting == "reconfiguration" else []
    assert command("run", f"+setting={setting}", "steps=4", "batch=1", *switch, inputs=SMALL[2:]) == 0
    assert set(summary()["controllers"]) == BASELINES | ({"chase_partial"} if setting == "large" else set())


@pytest.mark.parametrize(("setting", "largest_error"), [("moderate", 0.5), ("large", 1.0), ("mixed", 0.5)])
def test_the_papers_settings_carry_over_to_another_feeder(setting, largest_error):
    assert command("run", f"setting={setting}", "steps=6") == 0
    saved = summary()
    errors, norm = saved["controllers"]["chase"]["model_error_initial"], saved["feeder"]["x_norm_ohm"]
    assert len(errors) == 4
    assert max(errors) <= largest_error * norm + 1e-9
    assert saved["assumptions"]["diameter_ohm"] == pytest.approx(norm * (1 if setting == "moderate" else 2))


def test_a_feeder_alone_gets_a_synthetic_day(capsys):
    assert command("run", "steps=5", "trace.seed=3", "controllers=known", inputs=SMALL[:2]) == 0
    assert summary()["trace"]["source"] == "synthetic day (seed 3)"
    assert "are synthetic, not measured" in capsys.readouterr().out


def test_limits_per_bus_and_matrices_from_the_command_line_and_from_a_file():
    given = (
        "limits.q_max={default:0.1,b:0.02}",
        "limits.v_max_pu=[1.05,1.06,1.05,1.05]",
        "+limits.no_control=d",
    )
    assert command("run", "controllers=[known]", *given, f"oracle.p_u={(np.eye(4) + 0.1).tolist()}") == 0
    first, saved = summary(), np.load("out/known.npz")
    with saved:
        reached = dict(zip(saved["bus"], np.abs(saved["q_mvar"][0]).max(0), strict=True))
    assert reached == pytest.approx({"a": 0.1, "b": 0.02, "c": 0.1, "d": 0})
    assert first["per_bus"]["v_max_pu"] == pytest.approx([1.05, 1.06, 1.05, 1.05])

    assert main(["run", "out/config.yaml", "hydra.run.dir=again"]) == 0
    assert summary("again")["controllers"]["known"]["cost"] == first["controllers"]["known"]["cost"]


@pytest.mark.parametrize("name", ["Süd (2), neu=1.csv", "it's.csv", "2024/a b.csv"])
def test_paths_are_taken_as_typed_and_from_where_the_user_stands(name):
    Path("2024").mkdir()
    Path("lines.csv").rename(name)
    overrides = (
        f"feeder.path={name}",
        "hydra.run.dir=2024",
        "hydra.job.chdir=true",
        "controllers=uncontrolled",
    )
    assert command("run", *overrides) == 0
    assert summary("2024")["feeder"]["name"] == Path(name).stem


def test_what_a_shell_and_windows_leave_to_us(monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").absolute()))
    Path("mine.yaml").write_bytes("# Süd\r\ncontrollers: [droop]\r\n".encode("utf-16"))
    Path("lines.csv").write_text(LINES.replace(",", ";").replace(".", ","))
    assert command("run", "mine.yaml", "feeder.decimal=,", "hydra.run.dir=~/study") == 0
    assert list(summary("home/study")["controllers"]) == ["droop"]


def test_a_yaml_file_in_a_code_page_is_refused_with_the_remedy(capsys):
    Path("mine.yaml").write_bytes("# Süd\ncontrollers: [droop]\n".encode("cp1252"))
    assert command("run", "mine.yaml") == 1
    assert "mine.yaml is not UTF-8 text (see position 3); save it as UTF-8" in capsys.readouterr().err


def test_a_sweep_returns_the_metric_of_each_job():
    overrides = (
        *SMALL,
        "report=false",
        "controllers=[known,fixed]",
        "metric.score=cost",
        "hydra.sweep.dir=sweep",
    )
    metrics = launch("run", ["oracle.beta=1,100", "--multirun", *overrides])
    assert metrics == pytest.approx(
        [np.mean(summary(f"sweep/{i}")["controllers"]["fixed"]["cost"]) for i in "01"]
    )
    assert metrics[0] != metrics[1]


def test_a_bad_job_does_not_stop_a_sweep(capsys):
    assert command("run", "-m", "controllers=known", "oracle.beta=-1,100") == 1
    assert "job 0: oracle: oracle.beta must be positive" in capsys.readouterr().err
    assert "known" in summary("out/1")["controllers"]


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("oracle.bta=1", "unknown key oracle.bta (did you mean oracle.beta"),
        ("+q_max=1", "did you mean limits.q_max"),
        ("~batch", "batch cannot be deleted"),
        ("feeder=case33bw.m", "such as feeder.path"),
        ("+setting=huge", "unknown setting 'huge'; choose from"),
        ("large", "neither KEY=VALUE nor a YAML file"),
        ("mine.yaml", "mine.yaml"),
        ("controllers=[known,", "cannot read"),
        ("controllers=[known,chaze]", "unknown controller 'chaze'; choose from"),
        ("controllers=[]", "controllers is empty"),
        ("plant=dc", "unknown plant 'dc'"),
        ("backend=mosek", "unknown backend 'mosek'"),
        ("device=cuda:99", "device"),
        ("batch=2.5", "batch must be a whole number"),
        ("batch=0", "batch must be at least 1"),
        ("batch=1000000000000", "GB of memory"),
        ("steps=25", "of the 24 samples"),
        ("oracle.eta=nan", "oracle.eta must be finite"),
        ("oracle.eta=50", "above half the voltage band"),
        ("oracle.beta=true", "oracle.beta must be numeric"),
        ("oracle.beta=${nothing}", "nothing"),
        ("oracle.two_stage=maybe", "must be true or false"),
        ("prior.alpha=inf", "prior.alpha must be a finite number"),
        ("limits.q_max=[1,2]", "one for each of 4 buses"),
        ("limits.v_min_pu=1.1", "upside down"),
        ("meters.unobserved=[z]", "has no bus z"),
        ("feeder.path=nowhere.csv", "nowhere.csv"),
        ("trace.seed=1", "does not go with trace.path"),
        ("metric.controller=droop", "unknown metric.controller"),
        ("hydra.run.dir=lines.csv/out", "lines.csv"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_nothing(override, cause, capsys):
    assert command("run", override) == 1
    printed = capsys.readouterr()
    assert cause in printed.err
    assert printed.err.startswith("torchvolt: error: ")
    assert not printed.out
    assert not Path("out").exists()


def test_every_controller_is_built_before_the_first_runs(capsys):
    assert command("run", "controllers=[known,chase_partial]", "selector.hidden=[]") == 1
    assert capsys.readouterr().err.startswith("torchvolt: error: chase_partial needs")


def test_a_feeder_too_large_is_refused_before_a_day_is_fitted(monkeypatch, capsys):
    monkeypatch.setattr(memory, "available_memory", lambda device: 1000)
    monkeypatch.setattr(inputs, "synthetic_day", None)
    assert command("run", inputs=()) == 1
    assert "with 55 buses, would need about" in capsys.readouterr().err


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from torchvolt.app.cli import main\n"
        f"assert not any(main([name, '--help']) for name in {[*COMMANDS, 'report']})\n"
        "assert not {'torch', 'hydra', 'numpy'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=CONF.parent)
    assert done.returncode == 0, done.stderr
    assert all(word in done.stdout for word in ("+setting=large", "feeder.path=", "wrt=", "moderate"))


def test_a_closed_pipe_is_no_error_message():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = subprocess.run(
            [sys.executable, "-m", "torchvolt.app", "--help"], stdout=pipe, stderr=subprocess.PIPE
        )
    assert (done.returncode, done.stderr) == (141, b"")
