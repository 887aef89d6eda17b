"""When a kernel's assembly may be kept, and how it is wrapped."""

import pytest

from taichi_svo.runtime.saved.machine_code import as_stubs, suits_host

HASWELL = ["avx", "avx2", "bmi1", "bmi2", "abm", "f16c", "fma", "movbe", "popcnt", "sse4_2"]
SKYLAKE = [*HASWELL, "avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"]
FOR_SSE, FOR_AVX = "\tmovsd\t%xmm0, (%rax)\n", "\tvmovsd\t%xmm0, (%rax)\n"
FOR_AVX512 = "\tvcvtusi2sdq\t(%rcx), %xmm0, %xmm0\n" + FOR_AVX
MODULE = 'target triple = "x86_64-unknown-linux-gnu"\ndefine void @task_0() { ret void }\n'


def _assembly(line):
    return f"\t.text\n\t.globl\ttask_0\ntask_0:\n.LBB0_1:\n\t{line}\n\tretq\n"


@pytest.mark.parametrize(
    ("assembly", "flags", "suits"),
    [
        (FOR_AVX, HASWELL, True),
        (FOR_AVX512, SKYLAKE, True),
        (FOR_AVX512, HASWELL, False),  # A virtual machine hides AVX-512.
        (FOR_AVX, HASWELL[:-1], False),
        (FOR_SSE, SKYLAKE, False),  # LLVM does not know the processor.
        ("", SKYLAKE, False),
    ],
)
def test_the_host_must_have_what_llvm_assumes(assembly, flags, suits):
    assert suits_host(assembly, flags) == suits


@pytest.mark.parametrize(
    ("line", "flag"),
    [
        ("vpermb\t%zmm0, %zmm1, %zmm2", "avx512vbmi"),
        ("vpopcntq\t%ymm0, %ymm0", "avx512_vpopcntdq"),
        ("vgf2p8affineqb\t$0, %xmm1, %xmm0, %xmm0", "gfni"),
        ("extrq\t$8, $8, %xmm0", "sse4a"),
    ],
)
def test_an_instruction_needs_its_extension(line, flag):
    assert as_stubs(MODULE, _assembly(line), SKYLAKE) is None
    assert line in as_stubs(MODULE, _assembly(line), [*SKYLAKE, flag])


def test_writable_data_is_not_kept():
    assert as_stubs(MODULE, _assembly(".comm\tcounter,8,8"), SKYLAKE) is None


def test_a_task_becomes_a_stub_that_calls_its_code():
    target, code, _, stub = as_stubs(MODULE, _assembly("nop"), HASWELL).split("\n")
    assert target == MODULE.splitlines()[0] and r"\0Atask_0_code:\0A" in code
    assert stub.startswith("define void @task_0(") and "call void @task_0_code(" in stub
