r"""Keep a kernel as assembly, so that loading it no longer runs LLVM's code generator.

Taichi loads only LLVM's own language, but that can hold assembly. So each task becomes a stub::

    module asm "mark_kernel_0_code: ..."
    define void @mark_kernel_0(i8* %context) { call void @mark_kernel_0_code(i8* %context) ... }

Taichi makes that assembly for the processor's *name*, and not for the features that are enabled. A
virtual machine may hide some, and LLVM takes a processor that it does not know for a very old one.
In either case the kernel stays as it was, and is compiled whenever it is loaded.
"""

import re
from collections.abc import Collection

from taichi_svo.runtime.decorators import kernel
from taichi_svo.runtime.language import F64s, U64s, ti

# The names are those of /proc/cpuinfo.
_AVX2 = {"avx", "avx2", "bmi1", "bmi2", "abm", "f16c", "fma", "movbe", "popcnt", "sse4_2"}
_AVX512 = {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
# These extensions come in neither set. Each is known by the names of its instructions.
_EXTENSIONS = {
    "avx512vbmi": r"vperm([it]2)?b|vpmultishiftqb",
    "avx512_vbmi2": r"vpsh[lr]dv?[wdq]|vp(compress|expand)[bw]",
    "avx512_bitalg": r"vpopcnt[bw]|vpshufbitqmb",
    "avx512_vpopcntdq": r"vpopcnt[dq]",
    "avx512_vnni": r"vpdp\w+",
    "avx512ifma": r"vpmadd52\w+",
    "avx512_fp16": r"v(?!cvtps2ph)\w+[ps]h[xy]?|vmovw",
    "gfni": r"v?gf2p8\w+",
    "sse4a": r"extrq|insertq|movnts[sd]",
    "fma4": r"vfn?m(add|sub)+[ps][sd]",
    "xop": r"vp(cmov|com(?!press)\w+|mac\w+|perm|ermil2\w+|rot\w|sh[al]\w|h(add|sub)u?[bwd][wdq])",
    "tbm": r"(bl[cs](fill|ic|msk)|blc[is]|t1mskc|tzmsk)[lq]|bextr[lq]\s+\$\w+",
}


@kernel
def probe(whole: U64s, real: F64s) -> None:
    """AVX-512 has an instruction for this, so its assembly shows what LLVM takes the host for."""
    real[0] = ti.f64(whole[0])


def suits_host(probes_assembly: str, flags: Collection[str]) -> bool:
    """Whether LLVM assumes AVX2 or AVX-512, and the host has all of that."""
    needed = _AVX2 | _AVX512 if "vcvtusi2sd" in probes_assembly else _AVX2
    return "\tvmovsd" in probes_assembly and needed <= set(flags)


def tasks_in(assembly: str) -> list[str]:
    return re.findall(r"^\t\.globl\t(\w+)$", assembly, re.MULTILINE)


def as_stubs(module: str, assembly: str, flags: Collection[str]) -> str | None:
    """Return a kernel's new module, or None if its assembly might not run here."""
    lacking = "|".join(names for flag, names in _EXTENSIONS.items() if flag not in flags)
    # Constants join the code, which could not reach them if they were mapped far away.
    code = re.sub(r"(?m)^\t\.section\t\.rodata.*", "\t.text", assembly)
    code = re.sub(r'(?m)^\t\.(globl|file|ident|section\t"\.note)\b.*\n', "", code)
    if re.search(rf"(?m)^\t(\.(section|data|bss|comm)|{lacking})\b", code):
        return None
    tasks = tasks_in(assembly)
    code = re.sub(rf"\b({'|'.join(tasks)})\b", r"\1_code", code)
    code = code.replace(".L", ".Lsaved")  # The stubs bring labels of their own.
    escaped = code.replace("\\", r"\5C").replace('"', r"\22").replace("\n", r"\0A")
    lines = [*re.findall(r"(?m)^target .*", module), f'module asm "{escaped}"']
    for task in tasks:
        lines.append(f"declare hidden void @{task}_code(i8*)")
        lines.append(f"define void @{task}(i8* %c) {{ call void @{task}_code(i8* %c) ret void }}")
    return "\n".join(lines)
