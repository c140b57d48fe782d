"""Exported C on QEMU's model of a Cortex-M4 board, the MPS2 with AN386."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import admm
from admm.jobs.errors import UserError, blame_user
from experiments.benchmarks import runtimes
from experiments.benchmarks.timing import Rows
from experiments.models import saved
from experiments.models.saved import Saved

_GCC = "arm-none-eabi-gcc"
_SIZE = "arm-none-eabi-size"
_QEMU = "qemu-system-arm"
TOOLS = (_GCC, _SIZE, _QEMU)
_OPTIONS = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -std=c99 -Os".split()
_BOARD = "-M mps2-an386 -display none -monitor none -serial none -nic none -icount shift=0".split()
_EXAMPLES = 3
_TOLERANCE = 1e-4
# Under -icount shift=0 an instruction takes a nanosecond, and the board's timer runs at 25 MHz.
_INSTRUCTIONS_A_TICK = 40

_LAYOUT = """\
MEMORY { flash : ORIGIN = 0, LENGTH = 4M  ram : ORIGIN = 0x20000000, LENGTH = 4M }
SECTIONS {
  .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > flash
  .bss : { *(.bss*) ram_free = ALIGN(4); } > ram
}
"""
# For each input it prints the timer's ticks, the bytes of stack and the outputs, each as a line of
# eight hexadecimal digits. To measure the stack, it fills the free RAM with a pattern before the
# call, and afterwards looks for the lowest word that has changed.
_FIRMWARE = """\
#include <stdint.h>
#include <string.h>
#include "net.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define PAINT 0x5ca1ab1eu
extern uint32_t ram_free[];
static float outputs[NET_OUTPUTS];

static void host(int request, const void *argument) {
  register int r0 __asm__("r0") = request;
  register const void *r1 __asm__("r1") = argument;
  __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void report(uint32_t word) {
  char line[10] = "........\\n";
  for (int i = 0; i < 8; i++) line[i] = "0123456789abcdef"[word >> (28 - 4 * i) & 15];
  host(4, line);
}

static void stop(void) { host(0x18, (const void *)0x20026); }

static __attribute__((noinline)) void predict(const float *example) {
  volatile uint32_t *top, *word;
  __asm__ volatile("mov %0, sp" : "=r"(top));
  for (word = ram_free; word < top; word++) *word = PAINT;
  const uint32_t start = REGISTER(0x40000004);
  net_predict(example, outputs, 1);
  const uint32_t ticks = start - REGISTER(0x40000004);
  for (word = ram_free; *word == PAINT; word++) {}
  report(ticks);
  report(4 * (top - word));
  for (int i = 0; i < NET_OUTPUTS; i++) report(((const uint32_t *)(const void *)outputs)[i]);
}

static void reset(void) {
  REGISTER(0xe000ed88) = 0xf << 20; /* Turns the floating-point unit on. */
  __asm__ volatile("dsb; isb");
  REGISTER(0x40000008) = REGISTER(0x40000004) = ~0u; /* The timer counts down from here. */
  REGISTER(0x40000000) = 1;
  for (size_t i = 0; i < sizeof examples / sizeof *examples; i += NET_INPUTS) predict(examples + i);
  stop();
}

__attribute__((section(".vectors"), used))
static void (*const vectors[])(void) = {(void (*)(void))0x20400000, reset, stop, stop};
"""


def require_tools() -> None:
    if not all(map(shutil.which, TOOLS)):
        raise UserError(
            "It needs QEMU and GCC for Arm. On Debian: apt-get install qemu-system-arm "
            "gcc-arm-none-eabi libnewlib-arm-none-eabi"
        )


def footprints() -> Rows:
    """Flash, RAM and instructions of the released models, and of their dense forms."""
    require_tools()
    names = [f"lenet5-{preset}" for preset in ("paper", "paper-4bit", "record", "fast", "tiny")]
    models = {name: runtimes.released(name) for name in [*names, "resnet20-channels"]}
    models["lenet5, dense"] = saved.filled(models["lenet5-tiny"])
    models["resnet20, dense"] = saved.filled(models["resnet20-channels"])
    return [{"Model": name, **run(models[name])} for name in sorted(models)]


def run(model: Saved) -> dict[str, object]:
    """Checks the outputs against JAX. Flash is code and tables; RAM is the deepest stack."""
    x = np.random.default_rng(0).random((_EXAMPLES, *model.example.shape[1:]), np.float32)
    with tempfile.TemporaryDirectory() as folder:
        flash_bytes = _build(model, x, Path(folder))
        printed = _call(Path(folder), _QEMU, *_BOARD, "-semihosting", "-kernel", "a.out")
    words = np.array([int(line, 16) for line in printed.splitlines() if len(line) == 8], np.uint32)

    with jax.default_matmul_precision("highest"):
        expected = np.asarray(jax.jit(model.apply)(model.variables, x)).reshape(_EXAMPLES, -1)
    if words.size != expected.size + 2 * _EXAMPLES:
        raise UserError("The emulated processor faulted; the model may not fit its 4 MB of RAM.")
    words = words.reshape(_EXAMPLES, -1)
    ticks = words[:, 0]
    stack_bytes = words[:, 1]
    outputs = words[:, 2:].view(np.float32)

    error = np.abs(outputs - expected).max()
    if not error <= _TOLERANCE * max(np.abs(expected).max() / 10, 1):
        raise UserError(f"The emulated outputs differ from JAX's by {error:.1e}.")
    return {
        "Flash kB": flash_bytes / 1e3,
        "RAM kB": int(stack_bytes.max()) / 1e3,
        "Instructions": round(_INSTRUCTIONS_A_TICK * ticks.mean()),
        "Largest error": float(error),
    }


def _build(model: Saved, inputs: np.ndarray, folder: Path) -> int:
    """Compiles the model and its inputs into a.out. Returns the bytes of flash for the model."""
    with blame_user():
        admm.export(*model, folder / "net.c")
    numbers = ",\n".join(f"{value:.8e}f" for value in inputs.ravel())
    (folder / "main.c").write_text(f"static const float examples[] = {{{numbers}}};\n{_FIRMWARE}")
    (folder / "board.ld").write_text(_LAYOUT)

    _call(folder, _GCC, *_OPTIONS, *runtimes.WARNINGS, "-c", "net.c")
    link_options = ["-fno-strict-aliasing", "-nostartfiles", "-Tboard.ld"]
    _call(folder, _GCC, *_OPTIONS, *link_options, "main.c", "net.o")
    sizes = _call(folder, _SIZE, "net.o").splitlines()[1]  # Below a line of titles.
    text_bytes, data_bytes, *_ = sizes.split()
    return int(text_bytes) + int(data_bytes)


def _call(folder: Path, *command: str) -> str:
    done = subprocess.run(
        command, cwd=folder, capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    if done.returncode:
        raise UserError(f"{command[0]} failed: {done.stderr[-400:]}")
    return done.stdout + done.stderr
