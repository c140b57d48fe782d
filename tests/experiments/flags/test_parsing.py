import dataclasses

import numpy as np
import pytest

import admm
from admm.jobs.errors import UserError
from experiments import lenet5
from experiments.config import Config, Job
from experiments.flags import budgets, flagfile, parsing
from experiments.flags.budgets import Scope
from tests.helpers import finish, start

PARAMS = {name: {"kernel": np.ones((8, 4), np.float32)} for name in ("fc1", "fc2")}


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
    assert budgets.final(config(flag), PARAMS, Scope()) == keep


def test_looser_budgets_keep_their_structure():
    keep = {"fc1": admm.NM(1, 4), "fc2": admm.Channels(0.75)}
    expected = {"fc1/kernel": admm.NM(2, 4), "fc2/kernel": admm.Channels(4)}
    assert budgets.loosen(keep, PARAMS, Scope(), lambda units, kept: 2 * kept) == expected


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
        budgets.final(config(*arguments.split()), PARAMS, Scope())


def test_a_mistake_is_one_line_and_a_failing_exit():
    output = finish(start("-m", "experiments.lenet5", "--flagfile=/no/such/file"), code=1)
    assert output.count("\n") == 1 and "/no/such/file" in output


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_flagfile_as_people_save_it(tmp_path, encoding, newline):
    lines = [
        "# Café",
        "--seed=3  # Why not?",
        "",
        "  --rho 0.5 \\",
        '--workdir="a #b"',
        "// Old",
        "--flip --l2 = 0",
    ]
    (tmp_path / "flags").write_bytes(newline.join(lines).encode(encoding))
    expected = ["--seed=3", "--rho=0.5", "--workdir=a #b", "--flip", "--l2=0", "--seed=4"]
    assert flagfile.expand([f"--flagfile={tmp_path / 'flags'}", "--seed=4"]) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"seed=1", "line 1"),
        (b"--flagfile=flags", "includes itself"),
        (b"--workdir=caf\xe9", "UTF-8"),
    ],
)
def test_bad_flagfile(tmp_path, content, message):
    (tmp_path / "flags").write_bytes(content)
    with pytest.raises(UserError, match=message):
        flagfile.expand(["--flagfile", str(tmp_path / "flags")])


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
