"""What a kernel may ask about the back end that it is being translated for."""

from taichi_svo.runtime.decorators import while_translating

_PORTABLE_GROUP = 128  # Vulkan promises no more threads in a group.


@while_translating
def target_arch() -> str:
    from taichi_svo.runtime.program import current_arch

    return current_arch()


@while_translating
def atomic_block_size(elsewhere: int) -> int:
    """Return the block size for a loop with atomics, or with `kernels.bits.reread`.

    On Metal each comes with a barrier for the whole group, which its threads would have to reach
    together. A group of one always does.
    """
    return 1 if target_arch() == "metal" else elsewhere


@while_translating
def block_size(on_cpu: int) -> int:
    """Return how many rounds of a parallel loop are handed out at once."""
    return on_cpu if target_arch() == "cpu" else _PORTABLE_GROUP


@while_translating
def run_length(on_cpu: int) -> int:
    """Return how many items one round of a parallel loop takes, where most items have no work.

    On the CPU each round is a call, which costs more than passing over an item does.
    """
    return on_cpu if target_arch() == "cpu" else 1
