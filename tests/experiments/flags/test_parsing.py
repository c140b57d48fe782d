import dataclasses
import json

import flax.linen as nn
import pytest

import admm
from admm.jobs.errors import UserError
from experiments import lenet5, resnet20
from experiments.config import Config, Job, override
from experiments.flags import parsing
from tests.experiments.tasks import image_setup
from tests.helpers import ROOT, finish, start


class TwoLayers(nn.Module):
    """Each has 32 weights."""

    @nn.compact
    def __call__(self, x):
        return nn.Dense(8, name="fc2")(nn.Dense(4, name="fc1")(x.reshape(len(x), -1)))


def budget(*arguments):
    return image_setup(TwoLayers(), config(*arguments), (2, 4, 1), traced=False).keep


def config(*arguments):
    return parsing.read_settings(lenet5.EXPERIMENT, arguments)[0]


def test_flags_override_the_preset():
    assert config() == lenet5.PAPER
    assert config("--seed", "3", "--preset=quick") == dataclasses.replace(lenet5.QUICK, seed=3)
    assert config("--compression=350").keep == ""


def test_help_explains_each_flag(capsys):
    with pytest.raises(SystemExit):
        config("--help")
    output = " ".join(capsys.readouterr().out.split())
    for field in dataclasses.fields(Config) + dataclasses.fields(Job):
        assert f"--{field.name} " in output and field.metadata["help"][:15] in output


@pytest.mark.parametrize(
    ("flag", "keep"),
    [
        ("--keep=fc1:3, fc2:25%", {"fc1": 3, "fc2": 0.25}),
        ("--keep=fc*:2:4", {"fc*": admm.NM(2, 4)}),
        ("--keep=2:4", admm.NM(2, 4)),
        (
            "--keep=fc1:channels:2,fc2:blocks4x2:0.5",
            {"fc1": admm.Channels(2), "fc2": admm.Blocks((4, 2), 0.5)},
        ),
        ("--keep=0.1", 0.1),
        ("--compression=6", 10),
    ],
)
def test_budget_spellings(flag, keep):
    assert budget(flag) == keep


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--keep=fc9:1", "Known layers: fc1, fc2"),
        ("--keep=fc1:33", "from 0 to 32"),
        ("--keep=fc1:many", "cannot read 'fc1:many'"),
        ("--keep=fc1:1,fc1:2", "twice"),
        ("--keep=1 --compression=2", "exactly one"),
        ("--compression=100", "no weight"),
        ("--compression=0.5", "at least 1"),
        ("--keep=9 --rho=0", "--rho must be positive"),
        ("--keep=9 --rho=fc1:1", "--rho has no value for fc2"),
        ("--keep=9 --epsilon=nan", "--epsilon must be positive"),
        ("--learning_rate=inf", "finite"),
        ("--batch_size=0", "at least 1"),
        ("--method=magic", "one of admm"),
        ("--dense_steps=99999999999", "at most"),
        ("--rhoo=1", "Unknown command line flag"),
        ("--jax_debug_nuns", "Unknown command line flag"),
        ("--verbosity=loud", "verbosity"),
        ("--workdir=gs://bucket/run", "Mount the bucket"),
        ("--data_dir=s3://bucket", "Mount the bucket"),
        ("quick", "Unexpected argument"),
    ],
)
def test_bad_flags_name_their_cause(arguments, message):
    with pytest.raises(UserError, match=message):
        budget(*arguments.split())


@pytest.mark.slow
def test_a_mistake_is_one_line_and_a_failing_exit():
    output = finish(start("-m", "experiments.lenet5", "--flagfile=/no/such/file"), code=1)
    assert output.count("\n") == 1 and "/no/such/file" in output


def test_a_flagfile_is_overridden_by_what_follows_it(tmp_path):
    (tmp_path / "flags").write_text("# Why not?\n--seed=3\n\n--rho=0.5\n")
    found = config(f"--flagfile={tmp_path / 'flags'}", "--seed=4")
    assert (found.seed, found.rho) == (4, "0.5")
    (tmp_path / "flags").write_text("--seed=3", encoding="utf-16")
    with pytest.raises(UserError, match="--flagfile"):
        config(f"--flagfile={tmp_path / 'flags'}")


def test_a_workdir_alone_brings_its_settings(tmp_path):
    stored = dataclasses.asdict(resnet20.CHANNELS) | {"dataset": "data 0123", "seed": 7}
    del stored["flip"]  # As if the setting were newer than the run.
    (tmp_path / "settings.json").write_text(json.dumps({"format_version": 1, **stored}))

    def read(*arguments):
        return parsing.read_settings(resnet20.EXPERIMENT, [f"--workdir={tmp_path}", *arguments])[0]

    expected = dataclasses.replace(resnet20.CHANNELS, seed=7, flip=False)
    assert read("--noscore_test") == expected
    assert read("--dataset=moved.npz") == dataclasses.replace(expected, dataset="moved.npz")
    assert read("--preset=paper") == read("--seed=0") == resnet20.PAPER


@pytest.mark.parametrize(
    "flags, steered",
    [
        ({}, False),
        ({"keep": resnet20.CHANNELS.keep}, False),
        ({"steer_rho": True}, True),
        ({"keep": "channels:25%"}, True),
        ({"keep": "conv0:9%, fc:blocks4x2:3"}, True),
        ({"keep": "structured4:50%"}, True),
        ({"keep": "channels:25%", "rho_final": "1"}, False),
        ({"keep": "channels:25%", "steer_rho": False}, False),
        ({"keep": "channels:25%", "method": "gradual"}, False),
        ({"keep": "blocks:9%"}, False),
        ({"compression": 4.0}, False),
    ],
)
def test_a_new_budget_of_whole_groups_is_steered_and_a_presets_own_is_not(flags, steered):
    assert override(resnet20.CHANNELS, flags).steer_rho == steered


def test_steering_can_be_turned_off_where_it_is_the_default():
    paper = Config(keep="channels:50%", rho="1e-3")
    assert override(paper, {"steer_rho": False}).rho_final == "0.3"


def test_no_flag_implies_a_rho_where_there_is_none_and_an_empty_one_drops_the_presets():
    for preset, changes in [
        (Config(keep="channels:50%"), {"steer_rho": False}),
        (Config(keep="50%"), {"keep": "channels:50%"}),
        (Config(keep="50%", rho="1e-3", rho_final="1"), {"keep": "channels:50%", "rho": ""}),
    ]:
        config = override(preset, changes)
        assert (config.rho, config.rho_final, config.steer_rho) == ("", "", False)


@pytest.mark.parametrize("script", ["evaluate", "lenet5", "search", "sweep", "transformer"])
def test_blas_is_told_not_to_spin_before_numpy_loads(script, monkeypatch):
    monkeypatch.delenv("OPENBLAS_THREAD_TIMEOUT", raising=False)
    program = f"""
import os, sys
def on_event(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        print(os.getenv("OPENBLAS_THREAD_TIMEOUT"), flush=True)
        os._exit(0)
sys.addaudithook(on_event)
import experiments.{script}
"""
    assert finish(start("-c", program, cwd=ROOT)) == "4\n"


@pytest.mark.slow
def test_the_flags_of_absl_and_jax_take_effect():
    program = (
        "import jax, sys; from absl import logging; from experiments import cli, lenet5;"
        "config, _ = cli.read_settings(lenet5.EXPERIMENT, sys.argv[1:]);"
        "print(config.seed, jax.config.jax_debug_nans,"
        "jax.config.jax_default_matmul_precision); logging.debug('heard')"
    )
    flags = "--verbosity=1 --seed 3 --alsologtostderr --jax_debug_nans"
    output = finish(start("-c", program, *flags.split(), "--jax_default_matmul_precision=highest"))
    assert "3 True highest" in output and "heard" in output
