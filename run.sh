#!/usr/bin/env bash
# Sets up a virtual environment, then runs an experiment or the tests.
#
#   ./run.sh [flags]         admm lenet5 [flags]
#   ./run.sh NAME [flags]    admm NAME [flags], for a script of experiments/ or your own FILE.py
#   ./run.sh test [args]     pytest [args]
#   ./run.sh quick [args]    the same without the slow tests, and without PyTorch
#   ./run.sh setup           set up, and stop
#
# EXTRAS installs more, with commas between: cuda, cuda13, tpu, hub, llama, onnx, tensorflow, torch,
# oracles or lint.
# PYTHON chooses the interpreter, and VENV the environment's folder (.venv).
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
venv=${VENV:-$root/.venv}
python=$venv/bin/python
extras=${EXTRAS:-}

fail() { echo "Error: $*" >&2; exit 1; }
wanted() { [[ ,$extras, == *,$1,* ]]; }
installed() { compgen -G "$venv/lib/python*/site-packages/$1-*.dist-info" >/dev/null; }

name=lenet5
if [[ $# -gt 0 && $1 != -* ]]; then name=$1; shift; fi
case $name in
  test) extras+=,hub,llama,onnx,test ;;
  quick) extras+=,llama,onnx,test; set -- -m 'not slow' "$@" ;;
  hub | llama) extras+=,$name ;;
  export | benchmark) extras+=,onnx ;;
  compare_gguf | finetune) extras+=,llama ;;
  resnet20)  # TFDS needs TensorFlow to prepare CIFAR-10, but not for data that the flags name.
    [[ $* =~ -(dataset|data_dir|flagfile|help)|^-h$ ]] || extras+=,tensorflow ;;
esac

# cuDNN for CUDA 12 and for CUDA 13 have the same file names, so an environment can hold only one.
# On Linux, PyTorch brings CUDA 13. Beside it, `cuda` therefore means JAX for CUDA 13.
brings_torch() { [[ $OSTYPE == linux* ]] && ! installed torch && { wanted hub || wanted torch || wanted oracles; }; }
if wanted cuda13 || brings_torch || installed nvidia_cudnn_cu13; then
  if installed nvidia_cudnn_cu12 && ! installed nvidia_cudnn_cu13; then
    fail "$venv holds CUDA 12, which cannot stand beside the CUDA 13 that this needs. Delete that folder, or choose another with VENV=DIR."
  fi
  extras=$(sed -E 's/(^|,)cuda(,|$)/\1cuda13\2/' <<<"$extras")
fi

# Each stamp marks a finished install, so later runs need no network and a broken one is redone.
version=$({ echo "$root"; cat "$root/requirements.txt" "$root/pyproject.toml"; } | cksum | cut -d' ' -f1)
stamps=()
for extra in base ${extras//,/ }; do
  [[ $extra == base ]] || grep -q "^$extra = \[" "$root/pyproject.toml" || fail "no extra '$extra'."
  stamps+=("$venv/.installed-$version-$extra")
done

mkdir -p "$venv"
(
  if command -v flock >/dev/null; then flock 9 || true; fi  # Jobs of an array start together.
  if ! ls "${stamps[@]}" "$python" >/dev/null 2>&1; then
    if [[ ! -x $venv/bin/pip ]]; then
      "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "Python 3.11 or later is needed; choose one with PYTHON=python3.11."
      "${PYTHON:-python3}" -m venv "$venv"
    fi
    echo "Installing into $venv" >&2
    extras=${extras#,}
    "$python" -m pip install --quiet --editable "$root${extras:+[$extras]}" >&2
    touch "${stamps[@]}"
  fi
) 9>>"$venv/.lock"

case $name in
  setup) ;;
  test | quick) cd "$root" && exec "$python" -m pytest --numprocesses=2 --dist=loadfile "$@" ;;
  *)  # As in experiments/cli.py, which comes too late for NumPy's BLAS once admm is imported.
    OPENBLAS_THREAD_TIMEOUT=${OPENBLAS_THREAD_TIMEOUT:-4} exec "$venv/bin/admm" "$name" "$@" ;;
esac
