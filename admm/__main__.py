"""The installed command: `admm NAME [flags]` is `python -m experiments.NAME [flags]`.

It stands outside `experiments`, since a project may have a package of that name too.
"""

import ast
import importlib.machinery
import importlib.metadata
import importlib.util
import runpy
import sys
from pathlib import Path

_SCRIPTS = Path(__file__).resolve().parents[1] / "experiments"
_USAGE = """\
usage: admm NAME [flags]       run a script; `admm NAME --help` lists its flags
       admm FILE.py [flags]    run the EXPERIMENT of your own file
       admm --version
"""


def main() -> None:
    name = sys.argv.pop(1) if len(sys.argv) > 1 else "--help"
    if name in ("-h", "--help"):
        print(_USAGE)
        for script, path in _scripts().items():
            print(f"  {script:<15}{_summary(path)}")
    elif name == "--version":
        print("admm", importlib.metadata.version("admm-pruning"))
    elif name.endswith(".py"):
        _claim_the_package()
        _run_file(name)
    elif name in _scripts():
        _claim_the_package()
        runpy.run_module(f"experiments.{name}", run_name="__main__", alter_sys=True)
    else:
        sys.exit(f"Error: There is no command {name!r}; try {', '.join(_scripts())} or FILE.py.")


def _scripts() -> dict[str, Path]:
    """Finds the scripts by their text, since importing them would take seconds."""
    paths = sorted(_SCRIPTS.glob("*.py"))
    return {
        path.stem: path for path in paths if b'\nif __name__ == "__main__"' in path.read_bytes()
    }


def _summary(script: Path) -> str:
    docstring = ast.get_docstring(ast.parse(script.read_bytes())) or ""
    return docstring.partition("\n")[0]


def _claim_the_package() -> None:
    """Makes `experiments` mean our folder, whatever else on the path has that name."""
    spec = importlib.machinery.ModuleSpec("experiments", loader=None)
    spec.submodule_search_locations = [str(_SCRIPTS)]
    sys.modules["experiments"] = importlib.util.module_from_spec(spec)


def _run_file(name: str) -> None:
    # By name, as the scripts are run: the library itself does not depend on them.
    cli = importlib.import_module("experiments.cli")
    config = importlib.import_module("experiments.config")
    cli.run(lambda _: cli.run_experiment(config.find_experiment(name)))


if __name__ == "__main__":
    main()
