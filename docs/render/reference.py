"""docs/api.md, drawn from the docstrings of the public names."""

import inspect
import re
import textwrap
from typing import Any

import admm
from admm.recipes import hub, llama

_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n", re.MULTILINE)


def public_names() -> dict[str, Any]:
    """Returns all that the library and its recipes export, by full name."""
    found = {}
    for module in (admm, hub, llama):
        for name in sorted(module.__all__, key=str.lower):
            found[f"{module.__name__}.{name}"] = getattr(module, name)
    return found


def markdown() -> str:
    """Returns an index of links, and an entry for each public name."""
    links, entries = [], []
    for name, public in public_names().items():
        anchor = name.lower().replace(".", "")
        links.append(f"[`{name.removeprefix('admm.')}`](#{anchor})")
        entries.append(_entry(name, public))
    return "\n\n".join([" · ".join(links), *entries])


def sections(public: Any) -> dict[str, str]:
    """Splits a docstring at its headings. The text before the first has the key ""."""
    summary, *rest = _SECTION.split(inspect.getdoc(public) or "")
    found = {"": summary.strip()}
    for heading, body in zip(rest[0::2], rest[1::2], strict=True):
        found[heading] = textwrap.dedent(body).strip()
    return found


def _entry(name: str, public: Any) -> str:
    found = sections(public)
    parts = [f"## {name}"]
    if inspect.isfunction(public) or "Args" in found:
        parts.append(f"`{name}{_signature(public)}`")
    for heading, text in found.items():
        if heading in ("Args", "Attributes"):
            entries = re.sub(r"\n +", " ", text)  # An entry goes on in indented lines.
            parts.append(re.sub(r"^([\w*]+):", r"- `\1`:", entries, flags=re.MULTILINE))
        elif heading == "Example":
            remark, prompt, code = text.partition(">>>")
            parts += [remark.strip(), f"```pycon\n{prompt}{code}\n```"]
        else:
            parts.append(f"**{heading}:** {text}" if heading else text)
    return "\n\n".join(filter(None, parts))


def _signature(public: Any) -> str:
    """Leaves out the annotations, and gives a default that is a function by its name."""
    signature = inspect.signature(public)
    parameters = signature.parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)
