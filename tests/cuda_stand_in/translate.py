"""Compile a PTX module into a shared library: ``translate.py MODULE.ptx LIBRARY.so``.

Each function becomes one of C, which takes a pointer to each parameter and to its result. Each
kernel also gets an `Entry` of launch.h.
"""

import re
import subprocess
import sys
from pathlib import Path

from instructions import Instruction, c_name, stored_as

_FUNCTION = re.compile(
    r"^(?:\.\w+ )?\.(?P<kind>entry|func)\s*(?P<result>\([^)]*\))?\s*(?P<name>[\w$]+)\s*"
    r"\((?P<parameters>[^)]*)\)[^{;]*^\{(?P<body>.*?)^\}\s*$(?=\s*(?:^\.|\t\.globl|\t\.weak|\Z))",
    re.M | re.S,
)
_VARIABLE = re.compile(r"^(?:\.\w+ )?\.(?:global|const) ([^=;]*)(?:=([^;]*))?;", re.M)
_EXTERNAL = re.compile(r"\.extern \.func\s*(?:\([^)]*\))?\s*([\w$]+)")
_PIECE = re.compile(r"\s*(?:(?P<label>[\w$]+):\s|(?P<brace>[{}])|(?P<statement>[^;]+);)")
_PROVIDED = {"__assertfail", "vprintf"}  # by device.h
_C_FLAGS = ["-w", "-O1", "-fno-strict-aliasing", "-fwrapv", "-ffp-contract=off", "-fPIC", "-shared"]


def to_c(ptx):
    ptx = re.sub("//.*", "", ptx)
    functions, lines = list(_FUNCTION.finditer(ptx)), ['#include "device.h"']
    for name in sorted(set(_EXTERNAL.findall(ptx)) - _PROVIDED):
        lines.append(f'{_signature(name)} {{ fail("a call of {name}"); }}')
    for declaration, values in _VARIABLE.findall(ptx):
        initializer = f" = {values}" if values and "generic" not in values else ""
        lines.append(f"static {_array(declaration)}{initializer};")
    lines += [f"{_signature(function['name'])};" for function in functions]
    shared_barriers = any("bar.sync" in f["body"] for f in functions if f["kind"] == "func")
    for function in functions:
        lines += _function(function)
        if function["kind"] == "entry":
            name, has_barriers = function["name"], shared_barriers or "bar.sync" in function["body"]
            lines.append(f"const Entry entry_{name} = {{{c_name(name)}, {int(has_barriers)}}};")
    return "\n".join(lines)


def _signature(name):
    return f"static void {c_name(name)}(void **parameters, const Thread *thread)"


def _array(declaration):
    kind, name, size = re.search(r"\.([usbf]\d+)\s+([\w$]+)(?:\[(\d+)\])?", declaration).groups()
    return f"{stored_as(kind)} {c_name(name)}[{size or 1}] __attribute__((aligned(16)))"


def _function(function):
    yield _signature(function["name"]) + " {"
    names = re.findall(r"([\w$]+)(?:\[\d+\])?\s*(?:,|$)", function["parameters"].strip())
    for number, name in enumerate(names + ["func_retval0"] * bool(function["result"])):
        yield f"char *{c_name(name)} = parameters[{number}];"
    registers = set()
    for label, brace, statement in _PIECE.findall(function["body"]):
        yield f"{c_name(label)}:;" if label else brace or _statement(statement.strip(), registers)
    yield "}"


def _statement(text, registers):
    if text.startswith(".reg"):
        names = []
        for name, count in re.findall(r"([%\w]+)(?:<(\d+)>)?", text.split(None, 2)[2]):
            registers.add(name)
            names += [f"{name}{number}" for number in range(int(count))] if count else [name]
        return f"u64 {', '.join(map(c_name, names))};"
    if not text or text.startswith(".pragma") or ".callprototype" in text:
        return ""
    if text.startswith(
        "."
    ):  # a block runs on one thread of the host, which so keeps what it shares
        return f"{'static __thread ' * text.startswith('.shared')}{_array(text)};"
    if guarded := re.match(r"@(!?)(\S+)\s+(.*)", text, re.S):
        negation, predicate, instruction = guarded.groups()
        return (
            f"if ({negation}({c_name(predicate)} & 1)) {{ {_statement(instruction, registers)} }}"
        )
    return Instruction(text, registers).to_c()


def main(source, library):
    unfinished = source.with_suffix(".partial")
    command = [
        "cc",
        *_C_FLAGS,
        "-I",
        Path(__file__).parent,
        "-x",
        "c",
        "-",
        "-o",
        unfinished,
        "-lm",
    ]
    subprocess.run(command, input=to_c(source.read_text()), text=True, check=True)
    unfinished.replace(library)
    source.unlink()


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
